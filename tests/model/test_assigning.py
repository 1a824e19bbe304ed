"""A change to a problem takes effect, and a change to what it was built from does not."""

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from tests.support import assert_identical, noisy, problem_with, serial

pytestmark = pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")


def run(problem):
    return serial(problem, n_samples=20, max_levels=1, max_simulations=200)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("observed", -0.5),
        ("prior", {"m": stats.norm()}),
        ("simulator", lambda p, rng: -noisy(p, rng)),
        ("summary", np.exp),
        ("distance", "squared"),
        ("constraint", lambda p: p["m"] > 0.3),
        ("noise", ss.noise.Gaussian(0.2)),
    ],
)
def test_assigning_is_as_building_anew_and_leaves_earlier_results_alone(name, value):
    problem = problem_with()
    earlier = run(problem)
    setattr(problem, name, value)
    assert_identical(run(problem), run(problem_with(**{name: value})))
    assert_identical(run(earlier.problem), earlier)


def test_a_bad_assignment_leaves_the_problem_as_it_was():
    problem = problem_with()
    with pytest.raises(ss.InputError, match="no number"):
        problem.observed = np.nan
    with pytest.raises(AttributeError, match="Assign to `observed`"):
        problem.observed_summary = np.ones(1)
    assert_identical(run(problem), run(problem_with()))


def test_the_callers_array_and_dict_are_free_for_other_use():
    observed, prior = np.array([0.3]), {"m": stats.uniform(-1, 2)}
    problem = problem_with(observed=observed, prior=prior)
    observed[0], prior["m"] = 0.9, stats.norm()
    assert_identical(run(problem), run(problem_with()))


def test_edits_in_place_take_effect_at_the_next_run():
    setup = {"shift": 0.0, "gain": 1.0}

    class Solver:
        def __init__(self):
            self.gain = setup["gain"]

        def __call__(self, params, rng):
            return self.gain * noisy(params, rng)

    def summary(output):
        return np.add(output, setup["shift"])

    problem = problem_with(Solver, [0.3], summary=summary)
    for key in (0, "shift", "gain"):
        run(problem)
        (problem.observed if key == 0 else setup)[key] = 0.5
        assert_identical(run(problem), run(problem_with(Solver, [0.5], summary=summary)))
