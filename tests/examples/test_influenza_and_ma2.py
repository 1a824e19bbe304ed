"""The example studies, run from their files, against independent reference values."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from subsim_ray.study.loading import load_study

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.parametrize(("beta", "gamma", "error"), [(1.75, 0.55, 1e-3), (4.0, 1.2, 2e-2)])
def test_the_quick_epidemic_is_the_exact_one(beta, gamma, error):
    def rates(_, y):
        return -beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]

    exact = solve_ivp(rates, (0, 14), (762, 1), t_eval=range(1, 15), rtol=1e-10, atol=1e-12).y[1]
    infected = load_study(EXAMPLES / "influenza/likelihood.toml").simulator
    np.testing.assert_allclose(infected({"beta": beta, "gamma": gamma}, None), exact, rtol=error)


def test_a_thousand_raw_runs_give_the_posterior_of_the_exact_likelihood():
    result = load_study(EXAMPLES / "influenza/learned.toml").run(backend="serial", run_dir=None)
    assert result.n_simulations == 1000 and not result.warnings
    for name, (mean, sd) in {"beta": (1.735, 0.053), "gamma": (0.542, 0.045)}.items():
        assert abs(result.mean[name] - mean) < 4 * result.mcse[name] < 2 * sd
        assert 0.85 < result.sd[name] / sd < 1.35


# Means, with the reference's own error. Influenza by ABC is from 1.5 million rejection draws
# (1,200 accepted); with its likelihood, from a grid.
@pytest.mark.parametrize(
    ("study", "means", "evidence"),
    [
        ("influenza/study.toml", {"beta": (1.765, 2e-3), "gamma": (0.567, 2e-3)}, 0.0008),
        ("influenza/likelihood.toml", {"beta": (1.735, 5e-4), "gamma": (0.542, 5e-4)}, None),
        ("ma2/study.toml", {"theta1": (0.605, 2e-3), "theta2": (0.202, 2e-3)}, 0.0015),
    ],
)
def test_studies_agree_with_their_references(study, means, evidence, tmp_path):
    # Without refinement, the paper's N leaves errors too wide to tell much.
    larger = {"n_samples": 4000} if study.startswith("ma2") else {}
    result = load_study(EXAMPLES / study).run(run_dir=tmp_path, backend="serial", **larger)
    for name, (mean, error) in means.items():
        bound = 4 * math.hypot(result.mcse[name], error)
        # The second inequality is the control: a shift of one posterior sd would be seen.
        assert abs(result.mean[name] - mean) < bound < result.sd[name]
    if evidence:
        assert abs(result.log_evidence - math.log(evidence)) < 4 * result.log_evidence_se < 1.5
