"""Puts a build on a board. `flash.flash` is the whole job."""
