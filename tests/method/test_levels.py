import numpy as np
import pytest
from scipy import stats

from subsim_ray.method.chains import Kernel
from subsim_ray.method.steps import NOISY_FLOOR, Survivors, adapted_factor, spread_kernels
from subsim_ray.method.subsim.algorithm import choose_seeds, next_tolerance
from subsim_ray.stats.moments import gamma, moments, quantiles

INF = np.inf


@pytest.mark.parametrize(
    ("distances", "target", "expected"),
    [
        ([5, 1, 4, 2, 3], None, 2.5),
        ([5, 1, 4, 2, 3], 3.5, 3.5),
        ([5, 1, 4, 2, 3], 2.0, 2.0),  # The same survivors, so no further level is needed.
        ([5, 1, 4, 2, 3], 1.0, 2.5),
        ([3, 3, 3, 3, 1], None, 1.0),
        ([3, 3, 3, 3, 3], 1.0, None),
        ([INF, INF, INF, INF, 7], None, 7.0),
    ],
)
def test_the_next_tolerance(distances, target, expected):
    assert next_tolerance(np.array(distances, dtype=float), 2, target) == expected


@pytest.mark.parametrize("survivors", [3, 10, 25])
def test_seeds_are_spread_evenly_over_the_survivors(survivors):
    seeds = choose_seeds(np.arange(survivors), 10, np.random.default_rng(0))
    assert len(seeds) == 10
    assert np.ptp(np.bincount(seeds, minlength=survivors)) <= 1


def test_a_move_leaves_the_prior_unchanged_along_any_axes():
    rng = np.random.default_rng(0)
    kernel = Kernel(np.array([0.3, 2.5]), np.array([[0.6, -0.8], [0.8, 0.6]]))
    starts = rng.standard_normal((4000, 2))
    moved = np.array([u if (v := kernel.propose(u, rng)) is None else v for u in starts])
    assert np.mean(moved != starts) > 0.9
    assert np.abs(moved.T @ moved / 4000 - np.eye(2)).max() < 4 * np.sqrt(2 / 4000)


def kernels_for(u):
    families = np.arange(len(u))
    return spread_kernels(Survivors(u, u, families), families, 1.0)


def test_a_chains_step_does_not_depend_on_its_own_seed():
    u = np.random.default_rng(0).standard_normal((100, 3)) * [1, 0.1, 0.01]
    before = kernels_for(u)
    u[0] *= 2
    after = kernels_for(u)
    assert (after[0].steps == before[0].steps).all()
    assert (after[1].steps != before[1].steps).any()


def test_steps_follow_a_ridge_and_ignore_the_gap_between_modes():
    rng = np.random.default_rng(0)
    ridge = kernels_for(rng.standard_normal((200, 1)) * [1, 1] + rng.normal(0, 1e-3, (200, 2)))[0]
    assert ridge.steps[0] < ridge.steps[1] / 100
    assert abs(ridge.axes[:, 1] @ [1, 1]) == pytest.approx(np.sqrt(2), rel=1e-4)
    assert kernels_for(rng.normal(rng.choice([-1, 1], (200, 1)), 1e-3))[0].steps[0] < 1e-2


def test_noise_cannot_shrink_the_step_to_nothing():
    assert adapted_factor(NOISY_FLOOR, 0.0, NOISY_FLOOR) == NOISY_FLOOR
    assert adapted_factor(1.0, 0.1, NOISY_FLOOR) < 1 < adapted_factor(1.0, 0.6, NOISY_FLOOR)


def test_gamma_is_the_papers_for_a_known_autocorrelation():
    rng, rho = np.random.default_rng(0), 0.7
    covariance = rho ** np.abs(np.subtract.outer(range(5), range(5)))
    found = [gamma(rng.multivariate_normal(np.zeros(5), covariance, 2000)) for _ in range(20)]
    exact = 2 * sum((5 - lag) / 5 * rho**lag for lag in range(1, 5))
    assert abs(np.mean(found) - exact) < 4 * stats.sem(found)


def test_copies_add_no_effective_samples():
    values = np.repeat(np.random.default_rng(0).standard_normal((200, 1)), 5, axis=0)
    weights = np.full(1000, 1e-3)
    assert moments(values, weights, np.arange(1000) // 5).ess == pytest.approx([200], rel=0.03)
    assert np.isnan(moments(values, weights, np.zeros(1000, dtype=int)).error).all()


def test_quantiles_honour_weights():
    found = quantiles(np.array([[3.0], [1.0], [2.0]]), np.array([0.8, 0.1, 0.1]), [0.05, 0.15, 0.5])
    assert found.ravel().tolist() == [1, 2, 3]
