"""The functions that users call to start a run."""
