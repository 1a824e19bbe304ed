import numpy as np
from scipy import stats

import subsim_ray as ss
from tests.support import assert_identical

SERIAL = {"backend": "serial", "seed": 1}
SETTINGS = {"n_samples": 10, "max_simulations": 30}


def test_a_program_gives_what_the_same_function_gives(script):
    def run(simulator):
        problem = ss.Problem({"n": stats.randint(0, 9)}, simulator, [4, 8])
        result = ss.rejection(problem, **SETTINGS, **SERIAL)
        return (
            result,
            ss.mcmc(problem, 12, tolerance=5, n_chains=4, max_simulations=120, **SERIAL),
            ss.predict(result, 5, **SERIAL),
            ss.calibrate(problem, 2, method="rejection", settings=SETTINGS, **SERIAL),
        )

    solver = script("echo $1 $(($1 * 2))")
    wrapped = run(ss.Command([solver, "{{n}}"], files=[solver]))
    direct = run(lambda params, rng: np.array([1, 2]) * params["n"])
    for one, other in zip(wrapped, direct, strict=True):
        assert_identical(one, other)
