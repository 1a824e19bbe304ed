"""NumPy's and Python's global generators stay global, wherever a simulator is sent."""

import functools
import random
from random import gauss

import numpy as np
import pandas as pd
import pytest
from numpy.random import normal
from scipy import stats
from scipy.stats import norm

import subsim_ray as ss
from subsim_ray.external import PythonSimulator
from tests.support import assert_identical, problem_with, serial

pytestmark = pytest.mark.filterwarnings("ignore::subsim_ray.ResultWarning")
FROZEN, TABLE = stats.gamma(2), pd.DataFrame({"g": np.arange(1000.0)})
HELD = [
    FROZEN.rvs,
    stats.multivariate_normal([0.0]).rvs,
    stats.rv_histogram(([1, 2], [0, 1, 2]), density=False).rvs,
    functools.partial(np.random.uniform, 0, 1),
    np.random.mtrand._rand.rand,
    np.random.Generator(np.random.get_bit_generator()).random,
    random.random,
]
WAYS = 5 + len(HELD)


def every_way(params, rng):
    direct = [norm.rvs(), FROZEN.rvs(), normal(), gauss(0, 1), TABLE.sample().g.item()]
    return direct + [draw() for draw in HELD]


def run(simulator, **options):
    return serial(problem_with(simulator, np.zeros(WAYS)), n_samples=20, max_levels=0, **options)


@pytest.mark.filterwarnings("error::subsim_ray.InputWarning")
def test_a_child_process_draws_what_this_one_does():
    here = run(every_way)
    assert all(len(set(column)) > 15 for column in here.simulations["summary"].T)
    assert_identical(run(PythonSimulator(every_way, timeout=60)), here)


@pytest.mark.parametrize(
    "held",
    [
        np.random.default_rng(1),
        {"noise": [random.Random(1).random]},
        stats.multivariate_normal([0.0], seed=1),
    ],
)
def test_a_generator_of_the_simulators_own_is_warned_of(held):
    with pytest.warns(ss.InputWarning, match=r"generator of its own \(held"):
        run(lambda params, rng: held and np.zeros(WAYS))
