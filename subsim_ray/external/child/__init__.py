"""Starting a program, watching over it, and judging how it ended."""
