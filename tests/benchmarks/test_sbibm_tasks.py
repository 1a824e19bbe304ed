import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.problems.sbibm import infected_share, log_populations


def solved(slopes, start, interval):
    times = interval * np.arange(10)
    return solve_ivp(slopes, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-14).y


@pytest.mark.parametrize(("beta", "gamma"), [(0.4, 0.125), (1.2, 0.09)])
def test_the_quick_sir_solver_agrees_with_scipy(beta, gamma):
    def slopes(_, y):
        return -beta * y[0] * y[1], (beta * y[0] - gamma) * y[1]

    expected = solved(slopes, [1 - 1e-6, 1e-6], 17)[1]
    assert infected_share(beta, gamma) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("theta", [(0.9, 0.05, 0.9, 0.05), (1.8, 0.1, 1.5, 0.02)])
def test_the_quick_lotka_volterra_solver_agrees_with_scipy(theta):
    alpha, beta, gamma, delta = theta

    def slopes(_, y):
        return (alpha - beta * y[1]) * y[0], (delta * y[0] - gamma) * y[1]

    expected = np.log(solved(slopes, [30, 1], 2.1)).ravel()
    assert log_populations(*theta) == pytest.approx(expected, abs=0.01)
