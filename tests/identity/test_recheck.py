"""After a change that the user vouches for, two stored simulations are made again, once."""

import numpy as np
import pytest

import subsim_ray as ss
from tests.support import Counted, assert_identical, noisy, problem_with, serial

SMALL = {"n_samples": 20, "max_levels": 2}


def same(params, rng):
    return noisy(params, rng) + 0.0


def outcomes(result):
    return [change.recheck for change in result.run.manifest.changes]


@pytest.mark.parametrize("distance", ["euclidean", "scaled"])
def test_a_harmless_change_costs_two_calls_once_and_leaves_no_doubt(tmp_path, distance):
    first = serial(problem_with(distance=distance), run_dir=tmp_path, **SMALL)
    problem = problem_with(simulator := Counted(same), distance=distance)
    ss.load(tmp_path, problem, allow_changed="simulator")
    assert simulator.calls == 0
    for _ in range(2):
        result = serial(problem, run_dir=tmp_path, allow_changed="simulator", **SMALL)
        assert simulator.calls == result.run.status.retries == 2
    for each in (result, ss.load(tmp_path)):
        assert_identical(each, first)
        assert each.warnings == first.warnings and each.verdict.grade == first.verdict.grade
        assert "came out the same" in each.verdict.notes[0]


def with_forecast(factor):
    return lambda p, rng: {"y": noisy(p, rng), "forecast": factor * p["m"]}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"simulator": lambda p, rng: noisy(p, rng) * (1 + 1e-6)}),
        ({}, {"simulator": lambda p, rng: noisy(p, rng) if abs(p["m"] - 0.3) > 0.2 else np.nan}),
        (
            {},
            {"simulator": lambda p, rng: noisy(p, rng) + (abs(p["m"] - 0.3) > 0.1)},
        ),
        ({"summary": np.positive}, {"summary": lambda y: y**2 / 0.3}),
        ({}, {"distance": "squared"}),
        ({"noise": ss.noise.Gaussian(0.1)}, {"noise": ss.noise.Gaussian(0.2)}),
        ({"simulator": with_forecast(1), "observed": {"y": 0.3}}, {"simulator": with_forecast(2)}),
    ],
    ids=[
        "slight",
        "fails near the data",
        "far from them",
        "summary",
        "distance",
        "noise",
        "derived",
    ],
)
def test_a_change_of_the_answers_is_warned_of(tmp_path, before, after):
    options = {"run_dir": tmp_path, "max_simulations": 100, **SMALL}
    serial(problem_with(**before), **options)
    serial(problem_with(**before | after), allow_changed=True, **options)
    result = ss.load(tmp_path)
    assert outcomes(result) == ["differed"] and result.verdict.grade == "doubtful"
    assert any("came out differently" in text for text in result.warnings)


def test_a_recheck_that_is_cut_short_is_made_by_the_next_attempt(tmp_path):
    options = {"run_dir": tmp_path, **SMALL}
    serial(problem_with(), **options)
    late = serial(problem_with(same), allow_changed="simulator", max_time=0, **options)
    assert outcomes(late) == ["due"] and any("was changed" in text for text in late.warnings)
    assert outcomes(serial(problem_with(same), **options)) == ["agreed"]


def test_an_unfinished_first_stage_is_rechecked(tmp_path):
    (simulator := Counted()).raises[5] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        serial(problem_with(simulator), run_dir=tmp_path, **SMALL)
    result = serial(problem_with(same), run_dir=tmp_path, allow_changed=True, **SMALL)
    assert outcomes(result) == ["agreed"]
    assert_identical(result, serial(problem_with(), **SMALL))


def test_each_change_has_its_own_outcome(tmp_path):
    options = {"run_dir": tmp_path, "allow_changed": True, **SMALL}
    for simulator in (noisy, same, lambda p, rng: p["m"]):
        result = serial(problem_with(simulator), **options)
    assert outcomes(result) == ["agreed", "differed"]
