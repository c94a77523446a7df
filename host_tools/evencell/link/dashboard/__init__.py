"""The live terminal dashboard of `evencell monitor`."""
