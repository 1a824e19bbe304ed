"""The pieces that an emulated run is made of."""

import numpy as np
import pytest
from scipy import special, stats

import subsim_ray as ss
from subsim_ray.method.solver.batch import Predictions
from subsim_ray.model.prior import Prior
from subsim_ray.stats import smc
from subsim_ray.stats.classifier import Classifier
from subsim_ray.stats.gaussian_process import GaussianProcess, Inputs, first_guess, tuned
from subsim_ray.stats.mixture import Mixture
from subsim_ray.stats.moments import moments


@pytest.mark.filterwarnings("ignore::subsim_ray.InputWarning")
@pytest.mark.parametrize(
    "noise",
    [
        ss.noise.Gaussian(["s", 0.5]),
        ss.noise.Gaussian(np.arange(1, 7).reshape(3, 2)),
        ss.noise.LogNormal("each"),
        ss.noise.StudentT(0.3, df="s"),
        ss.noise.Poisson(),
        ss.noise.NegativeBinomial("s"),
        lambda output, observed, params: -np.abs(output - observed) / params["s"],
    ],
)
def test_a_batch_of_likelihoods_is_each_alone(noise):
    prior = {"s": stats.lognorm(1), "each": stats.lognorm([1, 1])}
    problem = ss.Problem(prior, lambda p, rng: 0, [[1, 2], [np.nan, 4], [5, 6]], noise=noise)
    rng = np.random.default_rng(0)
    values, outputs = rng.lognormal(size=(4, 3)), rng.lognormal(size=(4, 3, 2))
    scores = [problem.score(*pair) for pair in zip(outputs, values, strict=True)]
    found = problem.log_likelihoods(np.array([score.summary for score in scores]), values)
    np.testing.assert_allclose(found, [-score.distance for score in scores], rtol=1e-12)


@pytest.mark.parametrize(
    "given",
    [
        lambda p: stats.norm(p["m"] * np.ones(3), 2),
        lambda p: stats.uniform(p["m"], 1),
        lambda p: stats.uniform(np.max(p["m"]), 1),
        lambda p: stats.norm(0, 1 if p["m"] > 0 else 2),
    ],
)
def test_a_conditional_prior_gives_many_rows_what_it_gives_each(given):
    prior = Prior({"m": stats.norm(), "x": given})
    u = np.random.default_rng(1).standard_normal((20, prior.dimension))
    np.testing.assert_allclose(prior.values(u), [prior.values(row) for row in u], rtol=1e-12)


def test_the_gaussian_process_finds_what_matters_and_knows_its_error():
    points = np.random.default_rng(0).standard_normal((260, 3))
    outputs = np.column_stack([np.sin(2 * points[:, 0]), points[:, 0] ** 2]) + points[:, 1:]
    inputs = Inputs(points, points)
    data = inputs[:60], outputs[:60], np.zeros(60)
    first = GaussianProcess.of(*data, first_guess(3))
    best = GaussianProcess.of(*data, tuned(*data, first_guess(3), 40))
    errors = [np.linalg.norm(fit.mean(inputs[60:]) - outputs[60:], axis=1) for fit in (first, best)]
    assert np.median(errors[1]) < np.median(errors[0]) / 20
    assert np.mean(errors[1] < 3 * best.error(inputs[60:])) > 0.9
    without = GaussianProcess.of(inputs[1:60], outputs[1:60], np.zeros(59), first_guess(3))
    missed = np.linalg.norm(without.mean(inputs[:1]) - outputs[0])
    assert first.held_out_errors()[0] == pytest.approx(missed, rel=1e-4)


def test_the_classifier_tells_a_boundary_from_chance():
    rng = np.random.default_rng(0)
    points, at = rng.standard_normal((2, 200, 2))
    ring = Classifier.of(points, np.sum(points**2, axis=1) < 2)
    assert np.mean((ring.log_chance(at) > np.log(0.5)) == (np.sum(at**2, axis=1) < 2)) > 0.93
    chance = np.exp(Classifier.of(points, rng.random(200) < 0.8).log_chance(at))
    assert np.abs(chance - 0.8).max() < 4 * np.sqrt(0.16 / 200)


def test_tempering_gives_the_moments_and_the_integral_of_a_far_banana():
    def banana(points):
        x, y = points.T
        return stats.norm.logpdf(x, 2, 0.3) + stats.norm.logpdf(y, x**2 - 5, 0.2) + 7

    like, scores = Mixture.of(np.ones(1), np.zeros((1, 2)), np.eye(2)[None] * 1.5), []
    for seed in range(4):
        found = smc.sample(banana, like, 1500, np.random.default_rng(seed))
        means = moments(found.points, found.weights, found.groups)
        assert found.tempered
        scores.append((means.mean[0] - 2) / means.error[0])
        scores.append((found.log_integral - 7) / found.log_integral_se)
    assert np.sum(np.square(scores)) < stats.chi2(8).ppf(1 - 1e-4)


def test_fresh_runs_measure_how_far_the_emulator_is_off():
    # Stratified runs from N(0, 2²), an emulated N(0, 1), and a real N(0.2, 1) with 10% more mass.
    u = 2 * special.ndtri((np.arange(400) + 0.5) / 400)
    said = Predictions(stats.norm.logpdf(u), 0 * u, -stats.norm.logpdf(u, 0, 2) - np.log(400))
    found = said.errors(stats.norm.logpdf(u, 0.2) + 0.1, u[:, None], u[:, None])
    assert (found.scores, found.log_evidence) == pytest.approx((0.2, 0.1), abs=0.005)
    assert said.errors(said.log_likelihoods, u[:, None], u[:, None]).worst == 0
