"""The posterior of a random simulator, from a likelihood that is learned from its runs.

It is sequential neural likelihood (Papamakarios, Sterratt and Murray, 2019) with small densities
that use the output's structure. Unless a comment gives its reason, a constant here is a judgement
that was settled on the problems of `benchmarks.random_simulators`.
"""
