"""A posterior from few runs of a deterministic solver: search, emulate, and test the emulator."""
