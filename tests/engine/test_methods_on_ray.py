import pytest
from scipy import stats

import subsim_ray as ss
from tests.engine.test_outages import Licensed, run
from tests.model.test_global_generators import WAYS, every_way
from tests.support import assert_identical, noisy, problem_with, serial

TWO, DATA = {"a": stats.norm(), "b": stats.lognorm(1)}, [1, 2, 1]


def collapsing(params, rng):
    return noisy(params, rng) if params["m"] < 0.98 else float("nan")


CALLS = {
    "global generators": lambda **how: ss.sample(
        problem_with(every_way, [0] * WAYS), 20, max_levels=0, **how
    ),
    "refined": lambda **how: ss.sample(
        ss.Problem(TWO, lambda p, rng: rng.normal(p["a"], p["b"], 3), DATA, distance="learned"),
        refine=True,
        max_simulations=400,
        **how,
    ),
    "noise": lambda **how: ss.sample(
        ss.Problem(TWO, lambda p, rng: [p["a"]] * 3, DATA, noise=ss.noise.Gaussian("b")),
        max_simulations=400,
        **how,
    ),
    "rejection": lambda **how: ss.rejection(problem_with(), 20, tolerance=0.2, **how),
    "mcmc": lambda **how: ss.mcmc(problem_with(), 100, tolerance=0.2, n_chains=5, **how),
    "failure_probability": lambda **how: ss.failure_probability(
        collapsing, problem_with().prior, 0.9, 100, no_answer="failure", **how
    ),
    "system": lambda **how: ss.failure_probability(
        lambda p, rng: [p["a"], p["b"]], TWO, [3, 25], 100, system="series", **how
    ),
    "emulated failure, given data": lambda **how: ss.failure_probability(
        lambda p, rng: p["m"] + p["a"],
        {"a": stats.norm()},
        3.5,
        given=problem_with(lambda p, rng: p["m"], noise=ss.noise.Gaussian(0.1)),
        emulate=True,
        **how,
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


def test_overlapping_stages_give_it_too_across_an_outage(tmp_path, ray_cluster):
    solver, options = Licensed(tmp_path, bad_above=0.8, seconds=0.002), {"parallel": 4}
    whole = run("refined", solver, tolerance=0.005, **options)
    solver.down(230)
    options |= {"tolerance": 0.005, "backend": "ray"}
    with pytest.raises(ss.SimulatorUnavailable, match="outage"):
        run("refined", solver, tmp_path, **options)
    solver.down(0, 0)
    assert_identical(run("refined", solver, tmp_path, **options), whole)


def test_a_change_is_rechecked_by_the_workers(ray_cluster, tmp_path):
    options = {"n_samples": 20, "max_levels": 2, "seed": 1, "run_dir": tmp_path}
    ss.sample(problem_with(), **options)
    for simulator in (lambda p, rng: noisy(p, rng), lambda p, rng: -noisy(p, rng)):
        result = ss.sample(problem_with(simulator), allow_changed="simulator", **options)
    assert [change.recheck for change in result.run.manifest.changes] == ["agreed", "differed"]
    assert result.run.status.retries == 4
