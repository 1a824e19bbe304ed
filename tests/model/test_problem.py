import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.model.errors import InputWarning

PRIOR = {"m": stats.norm()}


def distance_of(output, observed, **options):
    problem = ss.Problem(PRIOR, lambda params, rng: 0, observed, **options)
    return problem.score(output, np.zeros(1)).distance


@pytest.mark.parametrize(
    ("distance", "expected"),
    [
        ("euclidean", 5),
        ("squared", 25),
        ("rms", 12.5**0.5),
        ("manhattan", 7),
        (lambda simulated, observed: np.max(simulated - observed, keepdims=True), 4),
    ],
)
def test_distances(distance, expected):
    assert distance_of([4, 5], [1, 1], distance=distance) == pytest.approx(expected)


def test_the_summary_is_applied_to_the_data_too():
    assert distance_of([1, 2, 3, 4, 5], [0, 2], summary=np.mean) == 2


def test_dicts_are_joined_in_the_order_of_the_data():
    assert distance_of({"b": [2, 3], "a": 2}, {"a": 1, "b": [2, 3]}) == 1


def test_missing_observations_are_left_out_with_a_notice():
    with pytest.warns(InputWarning, match="1 of 3 observed values are missing"):
        assert distance_of([4, np.nan, 5], [1, np.nan, 1]) == 5
    with pytest.warns(InputWarning):
        assert distance_of([4, 1000, 6], [1, np.nan, 1], summary=np.nanmean) == 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"distance": "euclidian"}, "Did you mean 'euclidean'"),
        ({"simulator": lambda params: 0}, r"simulator\(params, rng\)"),
        ({"simulator": "model.py"}, "must be a function"),
        ({"observed": [np.nan]}, "hold no number"),
        ({"observed": [np.inf]}, "infinity"),
        ({"observed": ["a"]}, "not an array of real numbers"),
        ({"observed": [1j]}, "complex"),
    ],
)
def test_a_bad_problem_is_refused(changes, message):
    stated = {"prior": PRIOR, "simulator": lambda params, rng: 0, "observed": 0} | changes
    with pytest.raises(ss.InputError, match=message):
        ss.Problem(**stated)
