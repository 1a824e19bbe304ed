"""Finding the answer in what a program has written."""
