"""A failure probability by emulation. `method.py` has the steps of the loop."""
