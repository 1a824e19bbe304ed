"""The posterior of a deterministic solver, from a Gaussian process of its outputs.

Unless a comment gives its reason, a constant here or in `method/search` is a judgement that was
settled on the problems of `benchmarks.few_calls`.
"""
