"""One file for each subcommand. None imports NumPy until it is called, so help comes at once."""
