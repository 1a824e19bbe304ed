import pytest

import subsim_ray as ss
from tests.model.test_global_generators import WAYS, every_way
from tests.support import assert_identical, noisy, problem_with, serial


def collapsing(params, rng):
    return noisy(params, rng) if params["m"] < 0.98 else float("nan")


CALLS = {
    "global generators": lambda **how: ss.sample(
        problem_with(every_way, [0] * WAYS), 20, max_levels=0, **how
    ),
    "overlapping stages": lambda **how: ss.sample(
        problem_with(), 30, tolerance=0.005, refine=True, max_simulations=400, parallel=4, **how
    ),
    "rejection": lambda **how: ss.rejection(problem_with(), 20, tolerance=0.2, **how),
    "mcmc": lambda **how: ss.mcmc(problem_with(), 100, tolerance=0.2, n_chains=5, **how),
    "failure_probability": lambda **how: ss.failure_probability(
        collapsing, problem_with().prior, 0.9, 100, no_answer="failure", **how
    ),
    "predict": lambda **how: ss.predict(serial(problem_with(), max_levels=1), 20, **how),
    "calibrate": lambda **how: ss.calibrate(
        problem_with(), 4, settings={"n_samples": 50, "max_levels": 1}, **how
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_ray_gives_the_serial_result(name, ray_cluster, tmp_path):
    on_ray, here = CALLS[name](seed=3, run_dir=tmp_path), CALLS[name](seed=3, backend="serial")
    assert_identical(on_ray, here)
    assert not set(on_ray.simulations["worker"]) & set(here.simulations["worker"])
    assert repr(ss.load(tmp_path)) == repr(here)
