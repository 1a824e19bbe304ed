"""The `subsim-ray` command and the study file."""
