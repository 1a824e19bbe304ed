"""ABC-SubSim. `algorithm.py` reads beside Algorithm 3 of the paper."""
