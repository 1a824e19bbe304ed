"""Where rounding spoils the emulator's covariance, fitting it still ends."""

import numpy as np
import pytest

from subsim_ray.stats.gaussian_process import GaussianProcess, Inputs, first_guess


@pytest.mark.parametrize("offset", [1e6, 1e8, 1e10])
def test_points_that_lie_close_together_and_far_out(offset):
    plane = np.random.default_rng(0).normal(size=(60, 2))
    fit = GaussianProcess.of(Inputs(plane, offset + plane), plane, np.zeros(60), first_guess(2))
    assert np.isfinite(fit.loss) and np.isfinite(fit.coefficients).all()
