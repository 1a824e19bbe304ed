"""A distribution of one parameter, as a map from normal scores to its values."""
