"""A problem as a reader needs it: names, units, files and axes. None of it bears on a result."""
