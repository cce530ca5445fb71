"""The modules, one to a file."""
