"""What the user states: problem, prior, distance and noise."""
