"""What the commands say of a problem, and the adjusted posterior beside the ABC one."""

from dataclasses import replace
from pathlib import Path

import pytest

import subsim_ray as ss
from subsim_ray.results import adjust, beside
from tests.cli.test_other_methods import call
from tests.support import problem_with

MODEL = """
import numpy as np

def simulate(params, rng):
    return rng.normal(params["x"], 0.5)

def allowed(params):
    return params["x"] < 6

def two(params, rng):
    return rng.normal(params["x"], 0.5, 2) * [1e6, 1]

def seeded(params, rng):
    return np.random.default_rng(0).normal(params["x"], 0.5)
"""
STUDY = """
simulator = "normal_mean.py:{simulator}"
constraint = "normal_mean.py:allowed"
observed = {observed}
prior.x = {{ distribution = "normal", mean = 0, sd = 1 }}
prior.idle = {{ distribution = "normal", mean = 0, sd = 1 }}
rejection = {{ tolerance = 1.5, n_samples = 300, seed = 1, backend = "serial" }}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SUBSIM_RAY_ADJUST")
    Path("normal_mean.py").write_text(MODEL)

    def write(simulator="simulate", observed=(1.5,)):
        Path("study.toml").write_text(STUDY.format(simulator=simulator, observed=list(observed)))

    write()
    return write


def test_every_command_shows_the_adjusted_posterior_and_the_notes(write):
    assert call("run", "--no-adjust", "--json")["adjusted"] is None
    assert "needs your code" in call("status", "study.toml", "--json")["adjusted"]["adjustment"]
    found = call("run", "--json")
    exact, own = 1.2, found["adjusted"]["parameters"]["x"]
    assert abs(own["mean"] - exact) < 4 * own["mcse"]
    assert abs(found["parameters"]["x"]["mean"] - exact) > 4 * found["parameters"]["x"]["mcse"]
    assert "idle" in found["notes"][0]
    assert call("status", "study.toml", "--json")["adjusted"] == found["adjusted"]
    shown = call("status", "study.toml")
    assert "Adjusted posterior" in shown
    assert "Note: " in shown
    page = Path(call("report", "study.toml", "--json")["path"]).read_text()
    assert all(part in page for part in ("Adjusted posterior", "Adjusted beside", "<h3>Notes"))
    call("run", "--no-adjust", "--n-samples", 320)  # The kept adjustment is of fewer samples.
    assert call("status", "study.toml", "--json")["adjusted"]["form"] == "none"


def test_an_adjustment_that_is_slow_or_fails_is_left_out(write, monkeypatch):
    broken = []
    problem = problem_with(constraint=lambda params: 1 / (1 - len(broken)))
    result = ss.rejection(problem, tolerance=0.5, n_samples=100, seed=1, backend="serial")
    broken.append(True)
    assert "ZeroDivisionError" in result.shown_adjusted().adjustment
    monkeypatch.setattr(beside, "_MOST_SCORES", 100)
    assert "too long" in call("run", "--json")["adjusted"]["adjustment"]


@pytest.mark.parametrize(("ess", "is_shown"), [(3, False), (30, True)])
def test_an_adjustment_with_few_effective_samples_is_withheld(write, monkeypatch, ess, is_shown):
    result = ss.rejection(problem_with(), tolerance=2, n_samples=300, seed=1, backend="serial")
    choice = adjust.chosen(result)
    errors = adjust.applied(result, choice).moments.sd / ess**0.5
    choice = replace(choice, draws=replace(choice.draws, errors=errors))
    monkeypatch.setattr(adjust, "chosen", lambda result: choice)
    shown = result.shown_adjusted()
    assert (shown.form != "none") == is_shown == ("ESS of 3" not in shown.adjustment)
    assert result.adjusted().form != "none"


def test_adjusted_chains_keep_their_warnings_and_are_no_chains():
    options = {"tolerance": 0.4, "n_chains": 2, "n_samples": 600, "seed": 1, "backend": "serial"}
    result = ss.mcmc(problem_with(), **options)
    adjusted = result.adjusted()
    assert adjusted.form != "none"
    assert "n_chains=2" in result.warnings[0]
    assert result.warnings[0] in adjusted.warnings
    assert (adjusted.long_chains, adjusted.unadjusted.long_chains) == (0, 2)


@pytest.mark.parametrize(
    ("simulator", "observed", "doubt"),
    [
        ("simulate", [1.5], None),
        ("simulate", [1500], "far from every trial"),
        ("two", [1e6, 1], "would hardly count"),
        ("seeded", [1.5], "generator of its own (in seeded)"),
    ],
)
def test_check_names_a_gross_fault_before_the_run(write, simulator, observed, doubt):
    write(simulator, observed)
    found = call("check", "--json")["warnings"]
    assert [doubt in warning for warning in found] == [True] * bool(doubt)
