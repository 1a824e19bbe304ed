"""A posterior from few runs of a deterministic solver: search, emulate, and test the emulator.

Unless a comment gives its reason, a constant here is a judgement that was settled on the problems
of `benchmarks.few_calls`.
"""
