"""What every use of `emulate=True` shares. `loop.py` reads like the method's description."""
