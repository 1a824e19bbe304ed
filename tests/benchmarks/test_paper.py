"""Short forms of `python -m benchmarks.paper`, and the oscillator example."""

import runpy
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from benchmarks.paper import comparison, evidence, halvings, levels, sensitivity
from benchmarks.paper.examples import MA2, OSCILLATOR
from benchmarks.paths import ROOT
from examples.oscillator import model as oscillator
from subsim_ray.study.loading import load_study

FOLDER = ROOT / "examples" / "oscillator"


@pytest.mark.slow
@pytest.mark.parametrize("example", [MA2, OSCILLATOR], ids=["ma2", "oscillator"])
def test_evidence_agrees_with_rejection_at_each_level(example):
    results = [replace(example, n_samples=250).run(seed) for seed in range(8)]
    distances = evidence.prior_distances(example, 25_000)
    found = evidence.agreement(results, distances)
    assert np.all(abs(found.ratio - 1) < 4 * found.ratio_se)
    wrong = evidence.agreement(results, distances[: len(distances) // 3])  # three times the share
    assert np.any(abs(wrong.ratio - 1) > 4 * wrong.ratio_se)


@pytest.mark.slow
@pytest.mark.parametrize(("p0", "printed"), [(0.2, MA2.tolerances), (0.5, MA2.halvings)])
def test_ma2_tolerances_are_the_papers(p0, printed):
    results = [MA2.run(seed, p0, len(printed)) for seed in range(3)]
    ratios = np.array([halvings.at_powers(result, p0) for result in results]) / printed
    # The paper's are from one run, hence the 15%. Three runs cannot tell their own spread, so
    # it is taken from the benchmark's 50, in which it grows with depth.
    error = np.linspace(0.06, 0.33, len(printed)) / np.sqrt(len(results))
    assert np.all(abs(ratios.mean(axis=0) - 1) < 0.15 + 3 * error)


def test_the_oscillator_study_covers_the_truth_and_pins_stiffness_best(tmp_path):
    study = load_study(FOLDER / "study.toml")
    result = study.run(backend="serial", run_dir=tmp_path / "run", progress=False)
    for name, truth in oscillator.TRUTH.items():
        low, high = np.percentile(result.samples[name], [2.5, 97.5])
        assert low < truth < high
    assert result.sd["damping"] > 5 * result.sd["stiffness"]
    assert result.tolerance == pytest.approx(0.0014, rel=0.15)


@pytest.mark.parametrize("state_noise", [0, 0.1])
@pytest.mark.parametrize("theta", [(1, 1), (3, 0), (0.01, 3), (np.pi / 300, 1)])
def test_the_oscillator_follows_the_papers_state_equations(theta, state_noise):
    k, c = np.multiply(theta, [4 * np.pi, 0.4 * np.pi])
    continuous = np.array([[0, 1], [-k / 3, -c / 3]])
    a = linalg.expm(continuous * 0.01)
    b = linalg.solve(continuous, (a - np.eye(2)) @ [0, 1 / 3])
    rng = np.random.default_rng(0)
    errors = rng.normal(0, state_noise, (2, 300)) if state_noise else np.zeros((2, 300))
    state, expected = np.array([0.01, 0.03]), rng.normal(0, 1e-3, 300)
    for step, force in enumerate(oscillator.FORCE):
        state = a @ state + b * force + errors[:, step]
        expected[step] += state[0]
    params = dict(zip(oscillator.TRUTH, theta, strict=True))
    found = oscillator.simulate(params, np.random.default_rng(0), state_noise)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_synthetic_data_are_what_the_model_writes(tmp_path):
    runpy.run_path(str(shutil.copy(FOLDER / "model.py", tmp_path)), run_name="__main__")
    assert (tmp_path / "synthetic.csv").read_text() == (FOLDER / "synthetic.csv").read_text()


def test_every_part_makes_its_table_and_picture(tmp_path, monkeypatch):
    def small(example):
        return replace(example, n_samples=50, halvings=example.halvings[:4])

    for module in (levels, sensitivity, comparison, evidence, halvings):
        for name in {"MA2", "MA2_SHORT", "OSCILLATOR"} & set(vars(module)):
            monkeypatch.setattr(module, name, small(getattr(module, name)))
    monkeypatch.setattr(levels, "oscillator_as_printed", lambda: small(OSCILLATOR))
    monkeypatch.setattr(sensitivity, "STEPS", (0.1,))
    monkeypatch.setattr(evidence, "DRAWS", 5000)
    parts = runpy.run_module("benchmarks.paper")["PARTS"]
    tables = {name: redo(tmp_path, 2) for name, redo in parts.items()}
    assert all(table.count("\n") >= 4 and "nan" not in table for table in tables.values())
    assert {path.stem for path in tmp_path.glob("*.png")} == set(tables) - {"evidence", "halvings"}
