import base64
import sys
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.report import layout
from subsim_ray.store.manifest import Status

SERIAL = {"backend": "serial", "seed": 1}


class Page(HTMLParser):
    """What a browser would find in some HTML."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.addresses, self.headings, self.texts = [], [], [], []
        self.feed(markup if isinstance(markup, str) else markup.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [v for name, v in attributes if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self.texts.append(data)
        if self.tags[-1:] == ["h2"]:
            self.headings.append(data)

    def picture_texts(self):
        files = [base64.b64decode(a.partition(",")[2]) for a in self.addresses if "svg" in a[:20]]
        return {text for file in files for text in ElementTree.fromstring(file).itertext()}


@pytest.fixture
def first_pictures_only(monkeypatch):
    """Drawing is most of a report's time, so draw one panel of each plot."""
    every = ss.Result._plots
    fewer = lambda subject: [replace(p, panels=p.panels[:1]) for p in every(subject)]  # noqa: E731
    monkeypatch.setattr(ss.Result, "_plots", fewer)


def test_the_page_is_self_contained_and_names_stay_text(awkward_result):
    with matplotlib.rc_context({"text.usetex": True}):  # The user's settings do not reach it.
        found = Page(awkward_result.report())
        assert matplotlib.rcParams["text.usetex"]
    assert found.headings[0].startswith("In doubt")
    assert found.headings[1:3] == ["The study", "Posterior"]
    assert found.headings[-1] == "Settings and versions"
    assert {"Where simulations failed", "The levels closing in"} < set(found.headings)
    assert not {"script", "b", "iframe"} & set(found.tags)
    assert all(address.startswith("data:") for address in found.addresses)
    assert {"<script>", "=1+1", "<b>run", "=cmd|<img src=x>", ss.__version__} < set(found.texts)
    assert set(awkward_result.summary().cells()[1]) < set(found.texts)
    assert {"<script>", "=1+1", "$x_ $\\bad{$ 弹"} < found.picture_texts()


@pytest.mark.usefixtures("first_pictures_only")
@pytest.mark.parametrize(("stages", "journal"), [(0, False), (0, True), (2, True)])
def test_a_killed_run_says_so_first(killed_run, stages, journal):
    result = ss.load(killed_run(stages, journal))
    found = Page(result.report())
    assert found.headings[0] == "Not finished: the run was killed."
    assert ("Posterior" in found.headings) == bool(stages)
    assert ("Workers' time" in found.headings) == journal
    assert "same run folder" in result.verdict.advice[0]


@pytest.mark.usefixtures("first_pictures_only")
def test_a_run_is_reported_while_it_goes_on(tmp_path):
    calls = []

    def simulate(params, rng):
        calls.append(1)
        if len(calls) == 30:
            ss.load(tmp_path / "run").report(tmp_path / "meanwhile.html")
        if len(calls) == 40:
            raise ZeroDivisionError("<no licence>")
        return params["a"]

    with pytest.raises(ss.SubsimError):
        ss.sample(ss.Problem({"a": stats.norm()}, simulate, 0), run_dir=tmp_path / "run", **SERIAL)
    assert Page(tmp_path / "meanwhile.html").headings[0].endswith("still going.")
    ended = Page(ss.load(tmp_path / "run").report())
    assert ended.headings[0] == "Not finished: an error ended the run."
    assert any("ZeroDivisionError: <no licence>" in text for text in ended.texts)


def test_the_grade_follows_the_checks(normal_problem, awkward_result):
    def grade(n_samples):
        return ss.rejection(normal_problem, tolerance=2, n_samples=n_samples, **SERIAL).verdict

    sound, rough = grade(300), grade(60)
    assert (sound.grade, rough.grade) == ("sound", "rough")
    assert rough.advice
    assert "tolerance 2" in str(sound)
    assert awkward_result.verdict.grade == "doubtful"
    assert awkward_result.verdict.warnings == awkward_result.warnings
    stopped = replace(awkward_result, run=replace(awkward_result.run, status=Status("interrupted")))
    assert stopped.verdict.grade == "unfinished"


def test_a_notebook_shows_the_verdict_and_the_table(awkward_result):
    found = Page(awkward_result._repr_html_())
    assert found.texts[0].startswith("In doubt")
    assert {"<script>", "97.5%", *awkward_result.warnings} < set(found.texts)
    assert not {"script", "img"} & set(found.tags)
    assert "table" in Page(awkward_result.summary()._repr_html_()).tags


def test_a_long_table_is_folded_and_loses_no_row():
    found = Page(layout.scrolling([["name"], *([f"x{row}"] for row in range(100))]))
    assert "75 more rows" in found.texts
    assert {f"x{row}" for row in range(100)} < set(found.texts)


def test_without_matplotlib_the_page_gives_the_install_line(plain_result, monkeypatch, tmp_path):
    plots = ("subsim_ray.report.plots", "subsim_ray.results.plots")
    for name in [name for name in sys.modules if name.startswith(plots)]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    line = r'pip install "\.\[plots\]"'
    with pytest.raises(ImportError, match=line):
        ss.plots.levels(plain_result)
    with pytest.warns(UserWarning, match=line):
        found = Page(plain_result.report(tmp_path / "bare.html"))
    assert "Posterior" in found.headings
    assert any('".[plots]"' in text for text in found.texts)


def test_a_run_without_a_folder_needs_a_path(weighted_result):
    with pytest.raises(ss.InputError, match="Name a file"):
        weighted_result.report()


@pytest.mark.usefixtures("first_pictures_only")
class TestOtherMethods:
    def test_mcmc(self, normal_problem, tmp_path):
        result = ss.mcmc(normal_problem, tolerance=1.5, n_samples=200, n_chains=10, **SERIAL)
        assert "The chains" in Page(result.report(tmp_path / "page.html")).headings
        chains = result.to_arviz().posterior["a"].values
        np.testing.assert_array_equal(chains, result.samples["a"].reshape(10, 20))
        np.testing.assert_array_equal(
            ss.plots.traces(result).axes[0].lines[1].get_ydata(), chains[1]
        )

    def test_noise(self, tmp_path):
        noise = ss.noise.Gaussian(0.5)
        problem = ss.Problem({"a": stats.norm()}, lambda p, rng: p["a"], 1.0, noise=noise)
        result = ss.sample(problem, max_simulations=600, **SERIAL)
        found = Page(result.report(tmp_path / "page.html"))
        assert any("without the measurement noise" in text for text in found.texts)
        frame = result.to_pandas()
        assert frame["log_likelihood"].to_numpy() == pytest.approx(
            stats.norm.logpdf(1.0, frame["a"], 0.5)
        )

    def test_failure_probability(self, tmp_path):
        result = ss.failure_probability(
            lambda p, rng: p["x"], {"x": stats.norm()}, 2.5, n_samples=200, **SERIAL
        )
        found = Page(result.report(tmp_path / "page.html"))
        assert found.headings[3] == "Exceedance curve"
        assert "Fit to the data" not in found.headings
        assert f"{result.probability:.2g}" in result.verdict.worth
        curve = ss.plots.exceedance(result).axes[0].lines[0]
        np.testing.assert_array_equal(curve.get_ydata(), result.curve().probabilities)
        assert result.to_pandas()["performance"].min() > 2.5
        assert result.to_pandas("levels")["threshold"].tolist() == result.level_thresholds
        assert result.to_arviz().posterior.attrs["probability"] == result.probability
        with pytest.raises(ss.InputError, match="no data to fit"):
            ss.plots.fit(result)

    def test_prediction(self, plain_result, tmp_path):
        prediction = ss.predict(plain_result, 50, **SERIAL)
        assert "Predictive band" in Page(prediction.report(tmp_path / "page.html")).headings
        drawn = ss.plots.fit(prediction).axes[0].lines[0]
        np.testing.assert_array_equal(drawn.get_ydata(), prediction.observed)
        np.testing.assert_array_equal(prediction.to_pandas()["y[2]"], prediction.draws[:, 2])
        data = prediction.to_arviz()
        np.testing.assert_array_equal(data.posterior_predictive["y"][0], prediction.draws)
        np.testing.assert_array_equal(data.observed_data["y"], prediction.observed)

    def test_calibration(self, normal_problem, tmp_path):
        settings = {"n_samples": 20, "max_simulations": 40}
        check = ss.calibrate(normal_problem, 6, method="rejection", settings=settings, **SERIAL)
        found = Page(check.report(tmp_path / "page.html"))
        assert found.headings[0] == "Inconclusive: there are too few trials."
        assert "Ranks of the true values" in found.headings
        assert ss.plots.ranks(check).axes[1].patches[1].get_data().values.sum() == 6
        np.testing.assert_array_equal(check.to_pandas()["rank[1]"], check.ranks["b"])

    def test_comparison(self, plain_result, weighted_result, tmp_path):
        comparison = ss.compare({"<script>": plain_result, "_$b": weighted_result})
        found = Page(comparison.report(tmp_path / "page.html"))
        assert found.headings[1:3] == ["Models", "Model probabilities"]
        assert "script" not in found.tags + Page(comparison._repr_html_()).tags
        bars, course = ss.plots.models(comparison).axes
        assert [bar.get_width() for bar in bars.patches] == list(comparison.probabilities.values())
        assert [text.get_text() for text in course.get_legend().texts] == ["<script>", "_$b"]
