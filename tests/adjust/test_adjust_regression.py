import numpy as np
import pytest
from scipy import special, stats

from subsim_ray.adjust.regression import Regression

NORMAL = np.zeros(2, dtype=bool)


@pytest.mark.parametrize(("window", "components"), [(np.inf, 1), (np.inf, 3), (1.5, 3)])
def test_the_posterior_is_the_priors_whatever_the_simulations_were_drawn_from(window, components):
    rng = np.random.default_rng(0)
    u = rng.normal(1.0, 1.3, (8000, 2))
    z = u + rng.standard_normal(u.shape)
    inside = np.linalg.norm(z - 1, axis=1) < window
    regression = Regression.fit(z[inside], u[inside], u[~inside], components, NORMAL, rng)
    draws, log_weights = regression.propose(np.ones((1, 2)), 20000, rng)
    weights = np.exp(log_weights[0])
    # The exact posterior is N(0.5, 0.5). Under the density drawn from, it would be N(1, 0.63).
    assert np.average(draws[0], axis=0, weights=weights) == pytest.approx(0.5, abs=0.08)
    assert np.diag(np.cov(draws[0].T, aweights=weights)) == pytest.approx(0.5, abs=0.07)

    axis = np.linspace(-5, 6, 111)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    integral = np.exp(regression.log_posterior(np.ones_like(grid), grid)).sum() * 0.1**2
    assert weights.mean() == pytest.approx(integral, rel=0.03)


def test_a_straight_line_stays_straight_at_the_bound_of_a_uniform_prior():
    rng = np.random.default_rng(1)
    u = rng.standard_normal((8000, 1))
    z = special.ndtr(u) + 0.2 * rng.standard_normal(u.shape)
    grid = np.linspace(-3, 0, 31)[:, None]
    exact = stats.truncnorm(0, 5, scale=0.2).pdf(special.ndtr(grid)) * stats.norm.pdf(grid)

    def worst(flat):
        regression = Regression.fit(z, u, u[:0], 1, np.array([flat]), rng)
        total = np.exp(regression.propose(np.zeros((1, 1)), 20000, rng)[1]).mean()
        density = np.exp(regression.log_posterior(0 * grid, grid)) / total
        return np.abs(density - exact[:, 0]).max()

    assert worst(flat=True) < 0.025 < worst(flat=False) / 2
