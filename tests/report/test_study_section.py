"""Someone with only the report can tell what was run on what."""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.report import learned
from subsim_ray.study.loading import load_study
from tests.report.test_report import SERIAL, Page

FILES = {
    "beam.py": "import numpy as np\n"
    "def bend(p, rng): return p['a'] * p['load'] * np.array([1.0, 2, 4])\n",
    "light.csv": "sd,time,bend\n0.3,1,<1.5\n0.1,2,1.9\n0.2,4,4.1\n",
    "heavy.csv": "hour,bend\n10,2.1\n20,NA\n40,7.8\n",
    "priors.csv": "name,distribution,low,high,unit\nidle,uniform,0,1,1/s\n",
    "study.toml": """simulator = "beam.py:bend"
[prior]
a = { distribution = "normal", mean = 1, sd = 1, low = 0, label = "<i>$a^$", unit = "m/N" }
file = "priors.csv"
[experiments.light]
settings = { load = 1 }
noise = { model = "gaussian", sd = { column = "sd" } }
[experiments.light.observed]
file = "light.csv"
columns = ["bend"]
along = { column = "time", label = "Time", unit = "s" }
unit = "mm"
[experiments.heavy]
settings = { load = 2 }
noise = { model = "gaussian", sd = 0.1234 }
observed = { file = "heavy.csv", columns = ["bend"] }
[labels]
heavy = "<u>Full load"
"heavy.bend" = "Sag"
[units]
heavy.hour = "h"
[sample]
backend = "serial"
max_simulations = 300
seed = 1
""",
}
pytestmark = pytest.mark.filterwarnings("ignore:.*missing")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    for name, text in FILES.items():
        (root / name).write_text(text)
    load_study(root).run()
    return root


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(ss.Result, "_plots", lambda result: [])


@pytest.mark.usefixtures("no_pictures")
def test_the_study_follows_the_verdict_and_the_sampler_comes_last(folder):
    path = ss.load(folder / "runs/study").report()
    found, page = Page(path), path.read_text()
    assert found.headings[1] == "The study"
    assert {
        "beam.py:bend",
        "load = 2",
        "3 values, 1 of them missing, from heavy.csv, column bend",
        "gaussian: sd = 0.1234",
        "column sd",
        "normal: mean = 1, sd = 1, low = 0",
        "a (m/N)",
        "idle (1/s)",
        "<i>$a^$",
        "Experiment heavy: <u>Full load",
    } < set(found.texts)
    assert {hashlib.sha256(text.encode()).hexdigest()[:16] for text in FILES.values()} < set(
        found.texts
    )
    assert not {"i", "u"} & set(found.tags)
    assert str(folder) not in page
    assert (
        page.index("Correlations")
        < page.index('<details class="workings">')
        < page.index("Settings and")
    )


def test_the_fit_is_in_the_datas_own_terms(folder):
    result = ss.load(folder / "runs/study")
    light, heavy = ss.plots.fit(result).axes
    assert (light.get_xlabel(), light.get_ylabel()) == ("Time (s)", "bend (mm)")
    assert (heavy.get_xlabel(), heavy.get_ylabel()) == ("hour (h)", "Sag")
    assert heavy.get_title("left") == "<u>Full load"
    np.testing.assert_array_equal(heavy.lines[0].get_xydata(), [[10, 2.1], [20, np.nan], [40, 7.8]])
    medians = [segment[0, 1] for segment in heavy.collections[-1].get_segments()]
    assert medians == pytest.approx(result.summary()["a"]["50%"] * np.array([2, 8]))
    bars = [np.ptp(bar[:, 1]) / 2 for bar in light.collections[0].get_segments() if len(bar)]
    assert bars == pytest.approx([0.1, 0.2])
    assert (light.lines[1].get_marker(), *light.lines[1].get_xydata()[0]) == ("v", 1, 1.5)


def test_new_labels_and_a_moved_file_resume_and_show(folder, tmp_path):
    root = shutil.copytree(folder, tmp_path / "copy")
    (root / "heavy.csv").rename(root / "moved.csv")
    text = FILES["study.toml"].replace("heavy.csv", "moved.csv").replace("m/N", "mm/kN")
    (root / "study.toml").write_text(text.replace('column = "time"', 'column = "sd"'))
    before = ss.load(root / "runs/study")
    load_study(root).run()
    after = ss.load(root / "runs/study")
    assert (before.labels.unit("a"), after.labels.unit("a")) == ("m/N", "mm/kN")
    assert "moved.csv" in [file.name for file in after.run.manifest.problem.presentation.files]
    assert set(after.simulations["started"]) == set(before.simulations["started"])
    assert not after.run.manifest.changes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('column = "time"', 'column = "tme"', "no column 'tme'. Did you mean 'time'"),
        ('column = "time"', "values = [1, 2]", r"line \d+: .*along.* 2 values"),
        ('unit = "mm"', 'unit = ["mm", "s"]', "There are 2 for 1 column"),
        ('unit = "m/N"', "unit = 1", "line 3: prior.a: unit must be text"),
    ],
)
def test_mistakes_in_a_study_are_named(folder, old, new, message):
    (path := folder / "wrong.toml").write_text(FILES["study.toml"].replace(old, new))
    with pytest.raises(ss.InputError, match=message):
        load_study(path)


@pytest.mark.usefixtures("no_pictures")
def test_what_was_learnt_and_derived(tmp_path):
    def simulate(params, rng):
        total = params["a"] + params["b"]
        return {"y": [total, params["c"]], "twice": 2 * total, "later": total * np.arange(9)}

    prior = dict.fromkeys("abcd", stats.norm())
    options = {"noise": ss.noise.Gaussian(0.1), "units": {"twice": "kg", "twise": "g"}}
    problem = ss.Problem(prior, simulate, {"y": [0.0, 0.0]}, **options)
    result = ss.sample(problem, max_simulations=600, **SERIAL)
    a, _, c, d = learned.narrowings(result, np.arange(4))
    # Normal posteriors, with sd 0.71, 0.1 and 1.
    assert [a.share, c.share, d.share] == pytest.approx([0.835, 0.155, 0.95], abs=0.05)
    assert (c.word, d.word) == ("strongly", "hardly")
    assert learned.strongest_pairs(result, 1) == [(0, 1, pytest.approx(-1 / 1.01, abs=0.005))]
    with pytest.warns(ss.InputWarning, match="'twise'.* Did you mean 'twice'"):
        found = Page(result.report(tmp_path / "page.html"))
    assert "Derived quantities" in found.headings
    assert "twice (kg)" in found.texts
    assert [axes.get_xlabel() for axes in ss.plots.derived(result).axes] == [
        "twice (kg)",
        "index in later",
    ]
    first = ss.plots.pairs(result).axes[0]
    assert (first.get_xlabel(), first.get_ylabel()) == ("a", "b")


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("name", ["format1", "format2"])
def test_an_older_folder_tells_what_it_holds(name, tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "store" / f"{name}.tar.xz", tmp_path)
    result = ss.load(tmp_path / "noise" / "finished")
    texts = Page(result.report()).texts
    assert {"3 values, whose source is not recorded", "stats.uniform(loc=-2, scale=4)"} < set(texts)
    assert any(text.startswith("gaussian") for text in texts)
    assert ss.plots.fit(result).axes[0].lines[0].get_ydata().tolist() == [1.0, 1.5, 0.3]
    assert Page(ss.load(tmp_path / "noise" / "killed").report()).headings[0].endswith("killed.")


def test_rounds_between_levels_are_drawn_in_their_order(normal_problem):
    options = {"tolerance": 0.3, "refine": True, "parallel": 16, "max_simulations": 1200}
    result = ss.sample(normal_problem, **options, **SERIAL)
    stages = [s for s in result.run.history.stages if s.kind.endswith(("level", "round"))]
    assert [stage.kind for stage in stages[:3]] == ["level", "side round", "level"]
    drawn = ss.plots.tolerances(result).axes[0].lines[0].get_ydata()
    assert drawn.tolist() == [stage.population.tolerance for stage in stages]
