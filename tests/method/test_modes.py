"""Modes that a descent loses, plateaus that would end it, and tails that are not worth a call."""

import math

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.method.refine.method import Refinement
from subsim_ray.method.refine.records import ScoutStage
from subsim_ray.method.subsim.plateau import RepeatsStage, lie_far_inside
from subsim_ray.stats import basins
from subsim_ray.stats.weights import equal_weights

SERIAL = {"backend": "serial", "progress": False}
SEEDS = range(5)


def two_narrow_modes():
    """Of weights about 0.27 and 0.73, and so narrow that a small descent ends in one."""

    def simulate(params, rng):
        return np.array([abs(params["a"]), params["b"]]) + 1e-3 * rng.standard_normal(2)

    prior = {"a": stats.norm(0.5), "b": stats.norm()}
    densities = prior["a"].pdf([-1, 1]) * prior["b"].pdf(0)
    log_evidence = math.log(densities.sum() * math.pi * 2e-3**2)
    return ss.Problem(prior, simulate, [1, 0]), densities[1] / densities.sum(), log_evidence


def runs_that_are_right():
    problem, share, log_evidence = two_narrow_modes()
    options = {"tolerance": 2e-3, "refine": True, "max_simulations": 2000, **SERIAL}
    results = [ss.sample(problem, 50, seed=seed, **options) for seed in SEEDS]
    return [
        result
        for result in results
        if abs(result.mean["a"] - (2 * share - 1)) < 4 * result.mcse["a"]
        and abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_se
    ]


def test_lost_modes_come_back_with_their_weights_and_evidence():
    right = runs_that_are_right()
    assert len(right) >= 4
    assert any(result.facts().get("separate modes", "").startswith("7") for result in right)


def test_control_without_scouts_they_stay_lost(monkeypatch):
    monkeypatch.setattr(Refinement, "_mode_search", lambda *_: None)
    assert len(runs_that_are_right()) <= 2


def test_with_one_mode_the_search_is_cheap_and_the_verdict_says_what_it_cannot_rule_out():
    problem = ss.Problem(
        {"x": stats.norm(np.zeros(2))}, lambda p, r: r.normal(p["x"], 0.05), [1, 0]
    )
    options = {"refine": True, "max_simulations": 1500, **SERIAL}
    results = [ss.sample(problem, seed=seed, **options) for seed in range(3)]
    assert all(0 < len(r.run.history.rows_of(ScoutStage)) < 300 for r in results)
    assert all("separate modes" not in r.facts() for r in results)
    assert "is not ruled out" in results[0].verdict.worth


def test_clusters_are_told_from_parts_of_one():
    rng, weights = np.random.default_rng(0), equal_weights(400)
    u, centres = rng.random((400, 2)), np.array([[0.2, 0.5], [0.8, 0.5], [3.5, 0.5]])
    assert basins.separate_shares(u, weights, centres) == pytest.approx([1])
    u[:100, 0] += 3
    assert basins.separate_shares(u, weights, centres) == pytest.approx([0.75, 0.25])


def thin_ring(params, rng):
    """Moves along it are seldom accepted, long before noise matters or its best part is found."""
    x, y = params["x"]
    return np.array([30 * (math.hypot(x, y) - 1), x - 1]) + 0.01 * rng.standard_normal(2)


@pytest.mark.parametrize(("least", "goes_on"), [(None, True), (0.15, False)])
def test_a_region_that_is_hard_to_move_in_does_not_end_the_descent(least, goes_on):
    problem = ss.Problem({"x": stats.norm(np.zeros(2))}, thin_ring, [0, 0])
    results = [ss.sample(problem, 200, min_acceptance=least, seed=s, **SERIAL) for s in SEEDS]
    assert (np.median([result.tolerance for result in results]) < 0.05) == goes_on


def test_noise_ends_it_after_one_test():
    problem = ss.Problem({"m": stats.norm()}, lambda p, rng: rng.normal(p["m"], 0.1), 0.5)
    result = ss.sample(problem, 300, seed=1, **SERIAL)
    assert result.stop_reason == "acceptance"
    assert isinstance(result.run.history.stages[-1], RepeatsStage)


def test_samples_far_inside_the_rest_are_noticed():
    rng, weights = np.random.default_rng(0), equal_weights(200)
    for dimension in (1, 5, 50):  # Distances within a ball.
        balls = rng.random((100, 200)) ** (1 / dimension)
        assert sum(lie_far_inside(distances, weights) for distances in balls) <= 1
    plateau = np.append(120 + rng.random(198), [20, 35])
    assert lie_far_inside(plateau, weights)


def test_no_call_is_made_where_no_weight_could_matter(monkeypatch):
    def farthest():
        problem = ss.Problem({"x": stats.uniform([0, 0])}, lambda p, r: r.normal(p["x"][0], 0.1), 0)
        result = ss.sample(problem, tolerance=0.05, refine=True, max_simulations=2000, **options)
        return np.abs(result.run.history.table.u).max()

    options = {"seed": 1, **SERIAL}
    assert farthest() < 5.2  # Beyond it the prior holds 1e-5 of an evidence of about 0.05.
    monkeypatch.setattr("subsim_ray.method.refine.importance._reach", lambda *_: math.inf)
    assert farthest() > 6
