import numpy as np
import pytest
from scipy import stats

from subsim_ray.stats.ranks import p_values, ranks_of


def test_ranks_are_uniform_for_few_samples_with_ties():
    rng = np.random.default_rng(0)
    truth, values = rng.poisson(1, 5000), rng.poisson(1, (3, 5000))
    assert stats.kstest(ranks_of(truth, values, np.full(3, 1 / 3), rng), "uniform").pvalue > 1e-3


def test_false_alarms_are_as_rare_as_stated():
    least = np.min(list(p_values(np.random.default_rng(0).random((100, 20_000))).values()), axis=0)
    assert 0.004 < np.mean(least < 0.01) < 0.012


@pytest.mark.parametrize(
    ("fault", "shift", "width"),
    [("overconfident", 0, 0.5), ("underconfident", 0, 2), ("biased", 0.6, 1)],
)
def test_a_hundred_trials_find_each_fault(fault, shift, width):
    truth = np.random.default_rng(0).standard_normal((100, 500))
    found = p_values(stats.norm.cdf(truth, shift, width))
    clearest = np.argmin(list(found.values()), axis=0) == list(found).index(fault)
    assert np.mean(clearest & (found[fault] < 0.01)) > 0.97
