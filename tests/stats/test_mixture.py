import numpy as np
import pytest
from scipy import stats

from subsim_ray.stats.mixture import Mixture, choose_mixture, fit_mixture
from subsim_ray.stats.weights import kish_ess

COVARIANCES = np.array([[[1.0, 0.8], [0.8, 1.0]], [[0.2, -0.1], [-0.1, 0.5]]])
TWO = Mixture(
    np.array([0.3, 0.7]), np.array([[-3.0, 0.0], [3.0, 1.0]]), np.linalg.cholesky(COVARIANCES)
)


@pytest.mark.parametrize("degrees", [np.inf, 4.0])
def test_density_and_draws_agree_with_scipy(degrees):
    mixture = TWO.widened(2.0, degrees)
    points = mixture.sample(4000, np.random.default_rng(0))
    parts = list(zip(TWO.weights, TWO.means, 2 * COVARIANCES, strict=True))
    density = sum(w * stats.multivariate_t(m, c, df=degrees).pdf(points) for w, m, c in parts)
    assert np.allclose(mixture.log_density(points), np.log(density))

    def cdf(x):
        return sum(w * stats.t(degrees, m[1], c[1, 1] ** 0.5).cdf(x) for w, m, c in parts)

    assert stats.kstest(points[:, 1], cdf).pvalue > 1e-3


def test_the_marginal_is_the_joint_density_integrated():
    grid = np.linspace(-30, 30, 6001)
    joint = np.exp(TWO.log_density(np.column_stack([np.full_like(grid, 0.7), grid])))
    assert np.allclose(np.exp(TWO.marginal(1).log_density(np.array([[0.7]]))), joint.sum() * 0.01)


def test_weights_steer_the_fit_and_the_size_is_found():
    rng = np.random.default_rng(1)
    points = rng.uniform(-7, 7, (20000, 2))
    fitted = choose_mixture(points, np.exp(TWO.log_density(points)), rng)
    order = np.argsort(fitted.means[:, 0])
    assert fitted.weights[order] == pytest.approx(TWO.weights, abs=0.06)
    assert np.allclose(fitted.means[order], TWO.means, atol=0.2)
    assert np.allclose(fitted.covariances[order], COVARIANCES, atol=0.2)


def test_a_thin_ridge_stays_thin_in_any_units():
    rng = np.random.default_rng(2)
    along, across = rng.standard_normal((2, 300))
    points = np.column_stack([1e-9 * along, 1e6 * (along + 1e-3 * across)])
    draws = choose_mixture(points, None, rng).sample(2000, rng)
    assert np.std(draws[:, 1] / 1e6 - draws[:, 0] / 1e-9) == pytest.approx(1e-3, rel=0.25)


@pytest.mark.parametrize(("n", "loss"), [(300, 5), (100, 40), (30, 40)])
def test_many_dimensions_need_few_points(n, loss):
    rng = np.random.default_rng(3)
    fitted = choose_mixture(rng.standard_normal((n, 100)), None, rng)
    fresh = rng.standard_normal((500, 100))
    # The plain covariance of 300 points loses 15 nats, and that of fewer is singular.
    assert np.mean(stats.norm.logpdf(fresh).sum(axis=1) - fitted.log_density(fresh)) < loss


@pytest.mark.parametrize(
    "points", [np.ones((1, 3)), np.ones((50, 3)), np.repeat(np.eye(3), 20, axis=0), np.eye(10)[:5]]
)
def test_degenerate_points_give_a_usable_mixture(points):
    rng = np.random.default_rng(4)
    fitted = fit_mixture(points, None, rng, 6)
    assert np.isfinite(fitted.log_density(np.vstack([points, fitted.sample(10, rng)]))).all()


def test_kish_ess():
    assert kish_ess(np.array([0.5, 0.5, 0.0])) == pytest.approx(2)
