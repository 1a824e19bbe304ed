import numpy as np
import pytest
from scipy import stats

from subsim_ray.method.tail_moves import HalfSpace, TailKernel, tail_kernel

NORMAL = np.array([0.6, 0.8, 0.0])


@pytest.mark.parametrize("plane", [None, HalfSpace(NORMAL, 0.5)])
def test_moves_are_reversible_under_the_prior(plane):
    rng, kernel = np.random.default_rng(0), TailKernel(np.array([0.7]), plane=plane)
    before = rng.standard_normal((6000, 3))
    after = np.array([kernel.propose(u, rng) for u in before])
    assert stats.kstest(after @ NORMAL, "norm").pvalue > 1e-3
    for height in (0.0, 0.5, 1.2):  # As many moves cross a height upwards as downwards.
        flow = (after @ NORMAL > height).astype(int) - (before @ NORMAL > height)
        assert abs(flow.sum()) < 3.5 * np.sqrt(np.abs(flow).sum())


def test_a_plane_is_found_through_a_monotone_function():
    u = np.random.default_rng(0).standard_normal((300, 3))
    plane = tail_kernel(u, -np.exp(0.5 * u @ NORMAL), -np.exp(0.5), 0.16).plane
    np.testing.assert_allclose(plane.normal, NORMAL, atol=0.01)
    assert plane.offset == pytest.approx(1, abs=0.05)


def test_no_plane_is_found_in_a_ring_or_in_too_few_simulations():
    u = np.random.default_rng(0).standard_normal((300, 3))
    assert tail_kernel(u, -np.sum(u**2, axis=1), -5, 0.16).plane is None
    assert tail_kernel(u[:20], -u[:20] @ NORMAL, -1, 0.16).plane is None
