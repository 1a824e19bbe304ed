import numpy as np
import pytest
from scipy import stats

from subsim_ray.adjust.smoothing import fit_smoother
from subsim_ray.stats.weights import resample


def smooth(points, weights=None, n=4000):
    rng = np.random.default_rng(0)
    weights = np.ones(len(points)) if weights is None else weights
    smoother = fit_smoother(points, weights / weights.sum(), rng)
    return smoother.draw(n, rng, np.zeros(points.shape[1], dtype=bool))


def test_thin_modes_keep_their_widths_and_weights():
    rng = np.random.default_rng(1)
    along, across = rng.standard_normal((2, 600))
    side = np.repeat([-1, 1], 300)
    draws = smooth(np.column_stack([along, side * (5 + along) + 0.01 * across]), 2.0 + side)
    assert np.mean(draws[:, 1] > 0) == pytest.approx(0.75, abs=0.01)
    assert np.std(np.abs(draws[:, 1]) - 5 - draws[:, 0]) == pytest.approx(0.01, rel=0.15)
    assert len(np.unique(draws[:, 0])) == len(draws)


def test_a_ring_stays_a_ring():
    rng = np.random.default_rng(2)
    points = rng.normal(1, 0.02, 800) * np.exp(2j * np.pi * rng.random(800))
    radii = np.linalg.norm(smooth(np.column_stack([points.real, points.imag])), axis=1)
    assert radii.std() == pytest.approx(0.02, rel=0.3)


def test_one_narrow_direction_among_many_survives():
    points = np.random.default_rng(3).standard_normal((200, 50))
    points -= 0.7 * points.mean(axis=1, keepdims=True)
    assert smooth(points).sum(axis=1).std() == pytest.approx(points.sum(axis=1).std(), rel=0.05)


def test_held_out_scores_are_log_densities():
    rng = np.random.default_rng(4)
    points = rng.normal(0, 0.1, (800, 2))
    smoother = fit_smoother(points, np.full(800, 1 / 800), rng)
    exact = stats.norm.logpdf(points[smoother.tested], 0, 0.1).sum(axis=1)
    assert -0.04 < np.mean(smoother.scores - exact) < 0.01


@pytest.mark.parametrize("count", [1, 3, 4, 5])
def test_a_few_points_will_do(count):
    assert np.isfinite(smooth(np.eye(5)[:count], n=10)).all()


def test_resampling_is_even_and_skips_what_has_no_weight():
    places = resample(np.array([0, 2.0, 0, 6.0, 0]), 100, np.random.default_rng(5))
    assert np.bincount(places, minlength=5).tolist() == [0, 25, 0, 75, 0]
