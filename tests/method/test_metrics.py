"""Distances that are fitted to level 0."""

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.model.distances import FITTED

pytestmark = pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")
PRIOR = {"a": stats.norm(0, 3), "b": stats.norm(0, 3)}


def in_units(distance, unit=1.0):
    def simulate(p, rng):
        return rng.normal([p["a"], p["b"]], 0.1) * [1, unit]

    return ss.Problem(PRIOR, simulate, [1.0, 2.0 * unit], distance=distance)


def run(problem, **options):
    return ss.sample(problem, **({"n_samples": 300, "seed": 1, "backend": "serial"} | options))


@pytest.mark.parametrize("distance", FITTED)
def test_the_answer_ignores_units(distance):
    plain, tiny = (run(in_units(distance, unit), max_levels=4) for unit in (1, 1e-12))
    np.testing.assert_allclose(tiny.values, plain.values, rtol=1e-6)
    assert tiny.tolerance == pytest.approx(plain.tolerance)
    assert tiny.sd["b"] < 0.3 and abs(tiny.mean["b"] - 2) < 0.2


def test_control_the_euclidean_distance_overlooks_a_small_unit():
    assert run(in_units("euclidean", 1e-12), max_levels=4).sd["b"] > 1


@pytest.mark.parametrize("distance", FITTED)
@pytest.mark.parametrize("observed", [5.0, 6.0])
def test_a_constant_summary_is_named_and_does_no_harm(distance, observed):
    def simulate(p, rng):
        return [rng.normal(p["a"], 0.1), 5.0, rng.normal(p["b"], 0.1)]

    result = run(ss.Problem(PRIOR, simulate, [1, observed, 2], distance=distance), max_levels=4)
    assert any("Summary [1] (counting from 0) was constant" in text for text in result.warnings)
    assert max(result.sd.values()) < 0.3


def test_a_summary_that_mostly_ties_still_counts():
    problem = ss.Problem(PRIOR, lambda p, rng: max(p["a"] - 3, 0), 1.0, distance="scaled")
    assert run(problem, max_levels=3).mean["a"] == pytest.approx(4, abs=0.1)


def test_mahalanobis_sees_a_small_difference_between_two_large_summaries():
    def simulate(p, rng):
        return [p["a"], p["a"] + 1e-3 * p["b"], 2 * p["a"]]

    found = {
        distance: run(ss.Problem(PRIOR, simulate, [1, 1.002, 2], distance=distance), max_levels=3)
        for distance in ("scaled", "mahalanobis")
    }
    assert found["mahalanobis"].sd["b"] < 0.5 and found["scaled"].sd["b"] > 1


def test_learned_summaries_see_through_idle_ones():
    def simulate(p, rng):
        return np.append(rng.normal([p["a"], p["b"]], 0.1), rng.standard_normal(20))

    found = {
        distance: run(ss.Problem(PRIOR, simulate, np.ones(22), distance=distance), max_levels=3)
        for distance in ("scaled", "learned")
    }
    assert max(found["learned"].sd.values()) < 0.5 < min(found["scaled"].sd.values())


@pytest.mark.parametrize("distance", FITTED)
def test_one_metric_serves_a_whole_run_and_can_be_handed_on(distance, tmp_path):
    problem = in_units(distance, 1e6)
    run(problem, max_levels=1, run_dir=tmp_path)
    resumed = run(problem, max_levels=3, run_dir=tmp_path)
    np.testing.assert_array_equal(resumed.values, run(problem, max_levels=3).values)
    shared, made = ss.load(tmp_path).fitted_distance, resumed.simulations
    again = [shared(summary, problem.observed_summary) for summary in made["summary"]]
    np.testing.assert_allclose(again, made["distance"], rtol=1e-9)
    assert run(in_units(shared, 1e6), max_levels=3).tolerance == pytest.approx(resumed.tolerance)
