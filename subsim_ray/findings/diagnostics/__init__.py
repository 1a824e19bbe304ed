"""Checks of the problem as against the sampling: of the model, the prior and the distance."""
