"""The pieces that a learned likelihood is made of."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from subsim_ray.method.likelihood.distribution import OPEN, POINT, Family, Intervals
from subsim_ray.method.likelihood.network import Batch, Network


def log_probabilities(family, numbers, centre, below, above):
    """Of rows of outputs, for one member's numbers."""
    arrays = np.broadcast_arrays(centre, below, above)
    outputs = Intervals(*(np.float32(a).T[None, None, :, :, None] for a in arrays))
    coupling = np.zeros((1, family.width, family.width), dtype=np.float32)
    numbers = np.float32(numbers).reshape(1, family.components, family.size, 1, 1)
    return family.log_probabilities(numbers, outputs, coupling, None).ravel()


def test_all_zero_gives_the_standard_normal():
    y = np.linspace(-3, 3, 61)[:, None]
    found = log_probabilities(Family(1, 1), np.zeros(5), y, POINT, POINT) - np.log(2 * POINT)
    np.testing.assert_allclose(found, stats.norm.logpdf(y[:, 0]), atol=0.06)


def test_the_probabilities_of_all_counts_sum_to_one():
    family, counts = Family(3, 2), np.arange(8.0)
    numbers = 0.7 * np.random.default_rng(0).standard_normal(3 * family.size)
    y = np.stack(np.meshgrid(counts, counts), axis=-1).reshape(-1, 2)
    below, above = np.where(y == 0, OPEN, 0.5), np.where(y == 7, OPEN, 0.5)
    total = np.exp(log_probabilities(family, numbers, y, below, above)).sum()
    assert total == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("components", "width", "rows"), [(1, 1, 1), (3, 3, 1), (2, 2, 4)])
def test_the_gradient_is_that_of_the_log_probability(components, width, rows):
    rng, family = np.random.default_rng(1), Family(components, width)
    shapes = [(width, 3), (6, 4), (6, 7), (components * family.size, 7)]
    slopes, *weights = [0.15 * rng.standard_normal((1, *shape)) for shape in shapes]
    coupling = np.tril(0.3 * rng.standard_normal((1, width, width)), -1)
    shape = 1, width, rows, 30
    below, above = rng.choice([POINT, 0.4, OPEN], (2, *shape), p=[0.4, 0.4, 0.2])
    outputs = Intervals(rng.standard_normal(shape), below, np.where(below == POINT, POINT, above))
    context = np.concatenate([np.ones((1, 1, 1, 30)), rng.standard_normal((1, 1, 1, 30))], axis=1)
    batch = Batch(rng.standard_normal((1, 3, 1, 30)), context, outputs)
    network = Network(family, 2, slopes, np.ones((1, width)), coupling, tuple(weights))
    gradients = [np.zeros_like(each) for each in weights]
    network.log_probabilities(batch, gradients)
    for place, gradient in enumerate(gradients):
        direction, ends = rng.standard_normal(gradient.shape), []
        for step in (1e-5, -1e-5):
            layers = [w + step * direction if i == place else w for i, w in enumerate(weights)]
            ends.append(replace(network, layers=layers).log_probabilities(batch).mean())
        assert np.vdot(gradient, direction) == pytest.approx(
            (ends[0] - ends[1]) / 2e-5, 0.02, 0.003
        )
