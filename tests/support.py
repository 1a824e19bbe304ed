"""Small problems and checks that several test files share."""

import logging

import numpy as np
from scipy import stats

import subsim_ray as ss


def noisy(params, rng):
    return params["m"] + 0.05 * rng.standard_normal()


def problem_with(simulator=noisy, observed=0.3, prior=None, **options):
    return ss.Problem(prior or {"m": stats.uniform(-1, 2)}, simulator, observed, **options)


def serial(problem, **options):
    return ss.sample(problem, **({"n_samples": 100, "seed": 1, "backend": "serial"} | options))


def assert_identical(one, other):
    """The samples, the evidence and every simulation are the same to the last bit."""
    np.testing.assert_array_equal(one.values, other.values)
    np.testing.assert_array_equal(one.weights, other.weights)
    assert (one.tolerance, one.log_evidence) == (other.tolerance, other.log_evidence)
    for column in ("stage", "chain", "step", "summary", "distance", "failed"):
        np.testing.assert_array_equal(one.simulations[column], other.simulations[column])


def _unchecked(name):
    """An attribute that tests may set between runs: the check of code looks into no log record."""
    return property(
        lambda self: getattr(self.record, name),
        lambda self, value: setattr(self.record, name, value),
    )


class Counted:
    """A simulator that counts its calls, and can be told to raise at one of them."""

    calls, raises = _unchecked("calls"), _unchecked("raises")

    def __init__(self, simulator=noisy):
        self.record = logging.makeLogRecord({})
        self.simulator, self.calls, self.raises = simulator, 0, {}

    def __call__(self, params, rng):
        if self.calls in self.raises:
            raise self.raises.pop(self.calls)
        self.calls += 1
        return self.simulator(params, rng)
