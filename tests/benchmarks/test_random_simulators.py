import math
import pickle

import numpy as np
import pytest
from scipy import linalg, stats

import subsim_ray as ss
from benchmarks.problems import posteriors
from benchmarks.problems.epidemics import Sir
from benchmarks.problems.random_simulators import CASES
from benchmarks.random_simulators import exact, records

DATA_SETS = {"eyam": 16, "daily": 30}
"""Fewer than usual where the likelihood is slow."""


def mean_scores(name, made_at):
    """The mean slope of the log-likelihood at the truth, in standard errors, by parameter."""
    case, rng = CASES[name], np.random.default_rng(0)
    simulate = pickle.loads(pickle.dumps(case.problem.simulator))
    slopes = []
    for _ in range(DATA_SETS.get(name, 300)):
        data = simulate(made_at, rng)
        height = case.log_likelihood(case.truth, data)
        moved = [case.truth | {key: value * (1 + 1e-6)} for key, value in case.truth.items()]
        slopes.append([case.log_likelihood(params, data) - height for params in moved])
    return np.mean(slopes, axis=0) / stats.sem(slopes)


@pytest.mark.parametrize("name", CASES)
def test_the_score_has_mean_zero_at_the_truth(name):
    assert np.abs(mean_scores(name, CASES[name].truth)).max() < 3.5


@pytest.mark.parametrize("name", CASES)
def test_the_score_shows_data_that_were_made_elsewhere(name):
    elsewhere = {key: 1.25 * value for key, value in CASES[name].truth.items()}
    assert np.abs(mean_scores(name, elsewhere)).max() > 3.5


def test_the_forward_equation_agrees_with_a_matrix_exponential():
    states = [(s, i) for s in range(5) for i in range(7 - s)]
    rates = np.zeros((len(states), len(states)))
    for row, (s, i) in enumerate(states):
        for target, rate in [((s - 1, i + 1), 0.4 * s * i), ((s, i - 1), 1.1 * i)]:
            if rate:
                rates[row, [states.index(target), row]] += rate, -rate
    start, middle, end = map(states.index, [(4, 2), (2, 3), (1, 0)])
    chance = linalg.expm(0.5 * rates)[start, middle] * linalg.expm(1.5 * rates)[middle, end]
    found = Sir((0.5, 2.0), (4, 2)).log_likelihood({"beta": 0.4, "gamma": 1.1}, [(2, 3), (1, 0)])
    assert found == pytest.approx(math.log(chance))


def test_a_reference_matches_a_conjugate_posterior_under_a_constraint(tmp_path, monkeypatch):
    monkeypatch.setattr(posteriors, "OUT", tmp_path)
    problem = ss.Problem(
        {"x": stats.norm()},
        lambda params, rng: rng.normal(params["x"], 0.1, 1),
        np.ones(1),
        constraint=lambda params: params["x"] > 0,
    )
    case = posteriors.Case(
        problem, lambda params, data: stats.norm.logpdf(data[0], params["x"], 0.1), {"x": 1.0}, 256
    )
    mean, sd = case.reference()
    assert [*mean, *sd] == pytest.approx([1 / 1.01, 101**-0.5], abs=0.002)
    evidence = 2 * stats.norm.pdf(1, 0, 1.01**0.5)
    assert case.reference().log_evidence == pytest.approx(math.log(evidence), abs=0.01)


def test_a_sweep_makes_only_the_runs_that_are_missing(tmp_path):
    path = tmp_path / "runs.jsonl"
    path.write_text('{"seed": 0, "made": "before"}\n{"seed": 1, "ma')
    records.complete(path, [{"seed": 0}, {"seed": 1}], lambda seed: {"made": "now"})
    assert [row["made"] for row in records.read(path)] == ["before", "now"]


@pytest.mark.parametrize(
    ("mean", "sd", "right", "far_off"),
    [
        (-0.3, 1.3, True, False),
        (-0.5, 1.0, False, False),
        (0.0, 2.0, False, False),
        (0.0, 0.6, False, True),
        (-1.1, 1.0, False, True),
        (math.nan, math.nan, False, True),
    ],
)
def test_a_run_is_judged_by_its_worst_parameter(mean, sd, right, far_off):
    row = {"mean_errors": [0.0, mean], "sd_ratios": [1.0, sd]}
    assert (exact.is_right(row), exact.is_far_off(row)) == (right, far_off)
