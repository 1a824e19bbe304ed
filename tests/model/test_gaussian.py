"""Gaussian noise in its wider forms, against SciPy's densities and an exact posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.store.changes import changes
from subsim_ray.store.description import describe

noise = ss.noise
pytestmark = pytest.mark.filterwarnings("ignore:.*observed values are missing")
TIMES = np.array([3.0, 0.0, 0.5, 4.5])
MEAN = np.array([[2.0, 9.0], [5.0, -3.0], [1.0, 4.0], [3.0, 6.0]])
DATA = np.array([[2.5, 7.0], [4.0, -2.0], [np.nan, 4.5], [1.0, 8.0]])
SIZE = np.hypot(0.5, 0.2 * MEAN).ravel()
IN_TIME = np.kron(np.exp(-np.abs(TIMES[:, None] - TIMES) / 2), np.eye(2)) * np.outer(SIZE, SIZE)
DENSE = 0.3 + np.diag(np.arange(1.0, 9.0))
PRIOR = {"s": stats.lognorm(1), "tau": stats.lognorm(1)}
VALUES, PARAMS = np.array([0.5, 2.0]), {"s": 0.5, "tau": 2.0}
MODELS = [
    (noise.Gaussian("s", relative=0.2), np.diag(SIZE**2)),
    (noise.Gaussian(relative=[0.1, "s"]), np.diag((MEAN * [0.1, 0.5]).ravel() ** 2)),
    (noise.CorrelatedGaussian("s", relative=0.2, correlation_time="tau", times=TIMES), IN_TIME),
    (noise.MultivariateGaussian(DENSE), DENSE),
]


def problem_of(model, observed=DATA):
    return ss.Problem(PRIOR, lambda params, rng: MEAN, observed, noise=model)


def assert_density(model, exact):
    problem = problem_of(model)
    found = problem.score(MEAN, VALUES)
    assert -found.distance == pytest.approx(exact)
    rows = np.array([found.summary + 1, found.summary]), np.array([VALUES + 1, VALUES])
    assert problem.log_likelihoods(*rows)[1] == pytest.approx(exact)
    assert describe(problem).rebuild_noise()(MEAN, DATA, PARAMS) == pytest.approx(exact)


def assert_white(rows):
    """Standard normal and independent, within four standard errors."""
    assert np.abs(rows.mean(axis=0)).max() < 4 / len(rows) ** 0.5
    errors = (np.cov(rows.T) - np.eye(rows.shape[1])) / np.sqrt(1 + np.eye(rows.shape[1]))
    assert np.abs(errors).max() < 4 / len(rows) ** 0.5


@pytest.mark.parametrize(("model", "covariance"), MODELS)
def test_densities_draws_and_residuals_are_those_of_the_covariance(model, covariance):
    kept, rng = ~np.isnan(DATA).ravel(), np.random.default_rng(0)
    exact = stats.multivariate_normal(MEAN.ravel()[kept], covariance[kept][:, kept])
    assert_density(model, exact.logpdf(DATA.ravel()[kept]))
    draws = np.array([model.draw(MEAN, PARAMS, rng) for _ in range(500)])
    errors = (draws - MEAN).reshape(len(draws), -1)
    assert_white(np.linalg.solve(np.linalg.cholesky(covariance), errors.T).T)
    assert_white(np.array([model.scores(MEAN.ravel(), draw, PARAMS, rng) for draw in draws]))


def test_beyond_a_detection_limit_only_the_side_counts():
    model = noise.Gaussian(2.0, lower_limit=[2.5, np.nan], upper_limit=7.5)
    law, rng = stats.norm(MEAN, 2.0), np.random.default_rng(0)
    terms = law.logpdf(DATA)
    terms[[0, 3], 0], terms[3, 1] = law.logcdf(2.5)[[0, 3], 0], law.logsf(7.5)[3, 1]
    assert_density(model, np.nansum(terms))
    draws = np.array([model.draw(MEAN, {}, rng) for _ in range(500)])
    assert np.abs(np.mean(draws == 7.5, axis=0) - law.sf(7.5)).max() < 4 * 0.5 / 500**0.5
    assert draws[..., 0].min() == 2.5 > draws[..., 1].min()
    assert_white(np.array([model.scores(MEAN.ravel(), draw, {}, rng) for draw in draws]))


def test_a_covariance_follows_the_names_of_the_data():
    names, order = list("abcdefgh"), np.random.default_rng(0).permutation(8)
    matrix = pd.DataFrame(DENSE, names, names).iloc[order, order[::-1]]
    problem = problem_of(noise.MultivariateGaussian(matrix), pd.Series(MEAN.ravel(), names))
    np.testing.assert_array_equal(problem.noise_model.covariance, DENSE)


def test_the_change_check_tells_the_keywords_apart():
    forms = [{}, {"relative": 2.0}, {"lower_limit": 2.0}, {"upper_limit": 2.0}]
    found = [describe(problem_of(noise.Gaussian(1.0, **form))) for form in forms]
    assert [len(changes(found[1], other)) for other in found] == [1, 0, 1, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (noise.Gaussian, "give sd, relative, or both"),
        (lambda: noise.Gaussian(1, relative=-0.1), "relative must be finite and at least 0"),
        (lambda: noise.Gaussian(1, lower_limit=3, upper_limit=2), "below its upper_limit"),
        (lambda: noise.CorrelatedGaussian(1, correlation_time=1, times=[0, 1]), "each of the"),
        (lambda: noise.CorrelatedGaussian(1, correlation_time=1, times=[0, 1, 2, 1]), "differ"),
        (lambda: noise.MultivariateGaussian(np.eye(7)), "must be 8 by 8"),
        (lambda: noise.MultivariateGaussian(np.ones((8, 8))), "positive definite"),
        (lambda: noise.MultivariateGaussian(np.tril(DENSE)), "symmetric"),
    ],
)
def test_bad_settings_are_refused_before_any_simulation(make, message):
    with pytest.raises(ss.InputError, match=message):
        problem_of(make())
