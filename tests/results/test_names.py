"""A result shows users their own names only, and every name that was ever released still works."""

import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import subsim_ray as ss

TESTS = Path(__file__).parents[1]
REFERENCE = (TESTS.parent / "docs" / "reference.md").read_text("utf-8")

# The public names of 0.2.0, which include those of 0.1.0. None may ever be removed.
RELEASED = """
    adjusted adjustment advice answer arviz_groups as_prior bound bound_label chain_levels derived
    distances draw draws_from_prior errors ess estimates evidence evidence_at facts failures
    fit_plot fitted fitted_distance fitted_values form has_evidence has_noise heading informed
    is_posterior known labels layout legend level_bounds levels log_evidence log_evidence_se
    long_chains mcse mean moments n_failed n_reused n_simulations n_unused noise notes
    observed_outcomes of outcomes outputs own_summaries particulars population prior problem report
    run run_dir sample_derived sample_summaries samples sd seed shown_adjusted simulation_note
    simulations stated_settings stop_reason study_note summary title to_arviz to_csv to_netcdf
    to_pandas tolerance tolerances_plot trusted_ess u unadjusted values verdict warnings weights
"""
# For each recorded run: its further names, and its title, heading, bound_label and trusted_ess.
KINDS = {
    "levels": ("", ("ABC-SubSim", "Posterior", "tolerance", 4)),
    "guided": ("", ("ABC-SubSim", "Posterior", "−log likelihood", 20)),
    "rejection": ("", ("Rejection ABC", "Posterior", "tolerance", 20)),
    "mcmc": ("acceptance_rate n_chains", ("ABC-MCMC", "Posterior", "tolerance", 20)),
    "emulated": (
        "diagnosis emulator_plot estimate n_rounds optima",
        ("Emulation", "Emulated posterior", "−log likelihood", 20),
    ),
    "failure": (
        "at cov curve direction exceedance_plot interval level_thresholds performance probability "
        "reliable threshold",
        (
            "Failure probability by Subset Simulation",
            "Failure probability, and the parameters at failure",
            "threshold",
            20,
        ),
    ),
    "predict": (
        "band draws noise_free observed p_value shape summaries",
        ("Posterior predictive simulation", "Prediction", "tolerance", 20),
    ),
    "calibrate": (
        "coverage finding n_trials passed ranks",
        ("Calibration check", "Calibration", "tolerance", 20),
    ),
}


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    root = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(TESTS / "store" / "format2.tar.xz", root)
    return lambda kind, state="finished": ss.load(root / kind / state)


def documented(name):
    found = re.search(
        rf"autoclass:: (?:[\w.]+\.)?{name}\(\)\n +:members:(.*\n(?: {{6}}.*\n)*)", REFERENCE
    )
    return set(re.findall(r"\w+", found[1])) if found else set()


@pytest.mark.parametrize("state", ["finished", "killed"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_released_name_works(load, kind, state):
    result, (own, words) = pickle.loads(pickle.dumps(load(kind, state))), KINDS[kind]
    assert [name for name in f"{RELEASED} {own}".split() if not hasattr(result, name)] == []
    assert (result.title, result.heading, result.bound_label) == words[:3]
    assert state == "killed" or result.trusted_ess == words[3]
    assert result.population.weights is result.weights
    rows, table = result.population.rows, result.run.history.table
    np.testing.assert_array_equal(table.u[rows], result.u[: 0 if kind == "emulated" else None])


@pytest.mark.parametrize("kind", KINDS)
def test_dir_shows_what_the_reference_lists(load, kind):
    result = load(kind)
    shown = {name for name in dir(result) if not name.startswith("_")}
    assert shown == documented("Result") | documented(type(result).__name__)


def test_a_missing_name_is_named_even_within_a_property(load, monkeypatch):
    monkeypatch.setattr(ss.Result, "notes", property(lambda self: self.run.misspelt))
    for name, missing in (("notes", "misspelt"), ("meen", "meen")):
        with pytest.raises(AttributeError, match=missing):
            getattr(load("levels"), name)
