"""A method needs only a class of its own to be loaded, judged, reported and exported."""

from dataclasses import replace

import numpy as np
from scipy import stats

import subsim_ray as ss
from subsim_ray.findings.samples import Samples
from subsim_ray.report.plots.canvas import Panel, Plot
from subsim_ray.results import loading
from subsim_ray.stats.weights import equal_weights

DRAWS = np.random.default_rng(0).normal(1, 0.1, (500, 1))


class Surrogate(ss.Result):
    """Its samples are no simulations, outnumber them, and have neither distances nor outputs."""

    @staticmethod
    def _samples(run):
        return Samples(DRAWS, DRAWS, equal_weights(len(DRAWS)), np.arange(len(DRAWS)))

    @property
    def view(self):
        return replace(super().view, title="A surrogate")

    def facts(self):
        return {"held-out error": "3%"} | super().facts()

    def _doubts(self):
        yield "The surrogate misses."
        yield from super()._doubts()

    def _own_plots(self):
        panel = Panel("Errors", lambda axes: axes.plot([0, 1]))
        return [*super()._own_plots(), Plot("Held-out fit", "", [panel])]


def test_a_result_with_samples_of_its_own(monkeypatch, tmp_path):
    problem = ss.Problem({"a": stats.norm()}, lambda p, rng: 2 * p["a"], 2.0)
    run = ss.rejection(problem, tolerance=1, max_simulations=50, backend="serial", seed=1).run
    monkeypatch.setitem(loading.METHODS, type("Method", (), {"name": "surrogate"}), Surrogate)
    result = loading.result_of(replace(run, manifest=replace(run.manifest, method="surrogate")))

    assert (result.n_simulations, result.levels) == (50, [])
    assert result.verdict.warnings == ["The surrogate misses."]
    assert "tolerance" not in str(result) + str(result.verdict)
    assert np.isnan(result.distances).all() and np.isnan(result.sample_summaries).all()
    assert result.adjusted().form == "none" and result.shown_adjusted() is None
    assert list(result.to_pandas()) == ["a", "weight"]
    np.testing.assert_array_equal(result.to_arviz().posterior["a"][0], DRAWS[:, 0])
    assert abs(result.draw(1000, 1)["a"].mean() - 1) < 0.05
    page = result.report(tmp_path / "page.html").read_text("utf-8")
    for text in ("A surrogate", "held-out error", "surrogate misses", "Held-out fit"):
        assert text in page
    assert "Fit to the" not in page
