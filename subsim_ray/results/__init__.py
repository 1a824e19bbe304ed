"""What users hold: `Result`, a class of it for each method, and comparisons of models."""
