"""Refinement: ABC-SubSim's levels find the posterior, and a cheaper sampler then fills it.

The levels are called the descent. The sampler is adaptive importance sampling, in batches called
rounds, or longer Markov chains where its weights degenerate. Start reading at `method.py`.

The constants here change a run's efficiency, and not what it converges to. Those that name no other
source were set by judgement, and tried together on the benchmarks of efficiency and refinement.
"""
