"""The run folder: manifest, checkpoints and journal."""
