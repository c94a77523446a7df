"""Makes a build (`builder.build`) and puts it on a board (`flash.flash`)."""
