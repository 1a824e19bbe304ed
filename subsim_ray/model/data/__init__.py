"""The observed data, and how an output is held against them."""
