"""One module per `evencell` command. See `evencell.cli` for what each provides."""
