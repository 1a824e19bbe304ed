"""The `subsim-ray` command."""
