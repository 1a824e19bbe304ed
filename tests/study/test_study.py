"""A study file builds what the Python call would, and its faults are named by line."""

import inspect
import sys

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.api.methods import METHODS
from subsim_ray.api.options import RunOptions
from subsim_ray.model.checks import parse_duration
from subsim_ray.model.errors import InputError
from subsim_ray.study.loading import load_study
from subsim_ray.study.tables import method_table
from subsim_ray.study.user_code import load_object

MODEL = """
from scipy import stats

def simulate(params, rng):
    return [params["x"], 2 * params["x"]]

def first(output):
    return output[0]

def gap(simulated, observed):
    return abs(simulated - observed).max()

def small(params):
    return params["x"] < 0.5

def near_x(params):
    return stats.norm(params["x"], 1e-9)

def unit_noise(output, observed, params):
    return stats.norm.logpdf(observed - output).sum()

def data():
    return [3, 4]
"""
STUDY = """\
# A comment
simulator = "model.py:simulate"
observed = [1, 2]

[prior]
x = { distribution = "uniform", low = 0, high = 1 }

[sample]
tolerance = 0.5
backend = "serial"
"""
UNIFORM = '{ distribution = "uniform", low = 0, high = 1 }'


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)

    def load(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_study(path)

    return load


def test_builds_the_problem_and_hands_on_only_the_keys_given(load, tmp_path):
    head = 'summary = "model.py:first"\ndistance = "model.py:gap"\nconstraint = "model.py:small"\n'
    study = load(head + STUDY + 'max_time = "1h 30min"\nmax_simulations = 1e4\n')
    assert study.options == {
        "tolerance": 0.5,
        "backend": "serial",
        "max_time": 5400,
        "max_simulations": 10_000,
    }
    assert study.run_dir == tmp_path / "runs" / "study"
    assert study.problem.score([4, 0], np.zeros(1)).distance == 3
    assert [study.problem.allows(np.array([x])) for x in (0.2, 0.7)] == [True, False]


@pytest.mark.parametrize(
    "observed",
    ['"data.csv"', '{ file = "data.csv", columns = "y" }', "[3, 4]", '"model.py:data"'],
)
def test_forms_of_observed(load, tmp_path, observed):
    (tmp_path / "data.csv").write_text("y\n3\n4\n")
    assert load(STUDY.replace("[1, 2]", observed)).problem.observed_summary.tolist() == [3, 4]


def test_paths_lists_all_that_the_study_needs(load, tmp_path):
    for name in ("neighbour_of_model.py", "mesh.dat", "unused.py"):
        (tmp_path / name).write_text("")
    (tmp_path / "data.csv").write_text("3\n4\n")
    (tmp_path / "model.py").write_text("import neighbour_of_model\n" + MODEL)
    paths = load('include = ["*.dat"]\n' + STUDY.replace("[1, 2]", '"data.csv"')).paths()
    names = {"study.toml", "model.py", "neighbour_of_model.py", "data.csv", "mesh.dat"}
    assert paths[0].name == "study.toml" and set(paths) == {tmp_path / name for name in names}


@pytest.mark.parametrize(
    ("keys", "mean", "sd"),
    [
        ('"uniform", low = 2, high = 8', 5, 3**0.5),
        ('"uniform", loc = 2, scale = 6', 5, 3**0.5),
        ('"Normal", mean = 2, sd = "3"', 2, 3),
        ('"normal", mean = 1, sd = 2, low = 1', 1 + (8 / np.pi) ** 0.5, (4 - 8 / np.pi) ** 0.5),
        ('"lognormal", mean = 3, sd = 2', 3, 2),
        ('"lognormal", median = 1, sigma = 1', np.e**0.5, (np.e**2 - np.e) ** 0.5),
        (f'"loguniform", low = 1, high = {np.e}', np.e - 1, ((np.e - 1) * (3 - np.e) / 2) ** 0.5),
        ('"exponential", mean = 0.2', 0.2, 0.2),
        ('"gamma", mean = 3, sd = 2', 3, 2),
        ('"gamma", a = 4, scale = 2', 8, 4),
        ('"triangular", low = 0, mode = 0, high = 6', 2, 2**0.5),
        ('"integer", low = 1, high = 3', 2, (2 / 3) ** 0.5),
        ('"choice", values = [4, 0], weights = [1, 3]', 1, 3**0.5),
        ('"poisson", mu = 4', 4, 2),
    ],
)
def test_priors_have_the_moments_that_their_keys_say(load, keys, mean, sd):
    prior = load(STUDY.replace(UNIFORM, f"{{ distribution = {keys} }}")).prior["x"]
    assert (prior.mean(), prior.std()) == pytest.approx((mean, sd))


def test_vector_and_conditional_priors(load):
    more = """
v = { distribution = "uniform", low = "x", high = [1, 2] }
w = { distribution = "normal", mean = "x", sd = 1, size = [2, 3] }
m = { distribution = "multivariate_normal", mean = [1, 2], cov = [[1, 0.5], [0.5, 1]] }
"=1+1" = "model.py:near_x"
"""
    prior = load(STUDY.replace(UNIFORM, UNIFORM + more)).prior
    params = prior.layout.params(prior.values(np.zeros(prior.dimension)))
    assert params["v"].tolist() == [0.75, 1.25]
    assert params["w"].tolist() == [[0.5] * 3] * 2
    assert params["m"].tolist() == [1, 2]
    assert params["=1+1"] == 0.5


@pytest.mark.parametrize(
    "content",
    [
        STUDY.encode("utf-8-sig"),
        STUDY.encode("utf-16"),
        STUDY.replace("comment", "Größe").encode("cp1252"),
        STUDY.replace("\n", "\r"),
        STUDY.replace("tolerance ", "tolerance\u00a0"),
        STUDY.replace("0.5", '"0.5"').replace('"serial"', '"Serial"'),
        f"```toml\n{STUDY}```\n",
    ],
    ids=["mark", "utf-16", "code page", "mac", "no-break space", "text", "fence"],
)
def test_files_as_editors_save_them(load, content):
    assert load(content).options == {"tolerance": 0.5, "backend": "serial"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tolerance", "tolerence", r"line 9: Unknown key 'tolerence' in \[sample\]. Did you mean"),
        ("tolerance", "epsilon", "Did you mean 'tolerance'"),
        ("simulator", "simulater", r"line 2: .*Did you mean 'simulator'\?$"),
        ("# A comment", "seed = 1", r"line 1: .*belongs in \[sample\]"),
        ("tolerance = 0.5", 'distance = "rms"', "line 9: .*top of the file"),
        ("[sample]", 'distance = "rms"\n[sample]', "line 8: .*top of the file"),
        ("0.5", "true", "line 9: sample.tolerance: Give a number"),
        ("0.5", '"small"', "line 9: sample.tolerance must be a number, not 'small'"),
        ("tolerance = 0.5", "workers = 0", "line 9: sample.workers must be greater"),
        ("tolerance = 0.5", 'max_time = "soon"', "line 9: .*90 min"),
        ('"serial"', '"dask"', "line 10: .*'ray' or 'serial'"),
        ("0.5", "0,5", "Line 9 .*decimal point"),
        ("0.5", ".5", "Line 9 .*each side"),
        ('"serial"', "serial", "Line 10 .*in quotes"),
        ('"serial"', "“serial”", "straight quotes"),
        ("[1, 2]", r'"C:\data\y.csv"', "single quotes"),
        ("[sample]", "[rejection]\n[sample]", "one method"),
        ("observed = [1, 2]", "", "data are missing"),
        ("[1, 2]", "[[1], [2, 3]]", "line 3: .*equal length"),
        ("[1, 2]", '"nothing.csv"', "nothing.csv: There is no such file"),
        ("[1, 2]", '{ values = [1], sheet = "a" }', "only go with file"),
        (":simulate", ":simulat", "line 2: .*Did you mean 'simulate'"),
        (":simulate", "", "a colon"),
        ("model.py", "other.py", "line 2: .*relative to the study file"),
        (":simulate", ":first", r"simulator\(params, rng\)"),
        ("# A comment", 'distance = "euclidian"', "Did you mean 'euclidean'"),
        ("# A comment", 'include = "*.msh"', "line 1: .*Nothing matches"),
        ('"uniform"', '"unifrom"', "line 6: prior.x: .*Did you mean 'uniform'"),
        ("high", "hihg", r"Did you mean 'high'\? uniform takes \(low, high\); or"),
        (", high = 1", "", "uniform takes"),
        (", low = 0, high = 1", "", "uniform takes"),
        ("high = 1", "high = -1", "low must be less than high"),
        ("high = 1", 'high = "y"', "parameter above"),
        ("high = 1", "high = [1, 2], size = 3", "do not fit together"),
        ("high = 1", "high = 1, size = 1000000000", "limit of 100,000"),
        (UNIFORM, "3.5", "nothing to infer"),
        (UNIFORM, '{ distribution = "beta", a = -1, b = 1 }', "invalid arguments"),
        (f"x = {UNIFORM}", "", "prior is empty"),
        pytest.param("[1, 2]", "[" * 40 + "]" * 40, "32 levels", id="deep"),
        pytest.param("[1, 2]", "[" * 9000 + "]" * 9000, "32 levels", id="very deep"),
        pytest.param("tolerance", "a." * 9000 + "a", "32 levels", id="long key"),
        pytest.param("comment", "x" * 2**20, "limit is 1 MiB", id="large"),
    ],
)
def test_faults_name_their_line_and_cure(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(STUDY.replace(old, new))


def test_a_name_in_an_unknown_code_page_is_not_guessed(load):
    with pytest.raises(InputError, match=r"line 6: .*UTF-8"):
        load(STUDY.replace("x =", '"µ" =').encode("cp1252"))


VALUES = ["1", "-1", "0.5", "nan", "inf", "true", '""', '"x"', "[]", "[[]]", '["a"]', "{}"]
VALUES += ["{ a = 1 }", "[{ a = 1 }]", "1979-05-27", '"model.py:first"', '"a:b"', "[1, 2]"]
PLACES = ['"model.py:simulate"', "[1, 2]", UNIFORM, '"uniform"', "0, high", "0.5", '"serial"']


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.filterwarnings("ignore")
def test_any_value_anywhere_is_loaded_or_explained(load, tmp_path, place):
    for value in VALUES:
        try:
            study = load(STUDY.replace(place, value + ", high" * place.endswith("high")))
        except InputError as error:
            assert str(error).startswith(str(tmp_path / "study.toml")), value
        else:
            assert study.prior.dimension >= 1


def test_users_files_do_not_hide_libraries_or_each_other(load, tmp_path):
    import signal

    for folder, name, value in (("a", "signal", 1), ("a", "model", 2), ("b", "model", 3)):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / f"{name}.py").write_text(f"def f(): return {value}")
        assert load_object(f"{name}.py:f", tmp_path / folder)() == value
    assert sys.modules["signal"] is signal


def test_an_error_in_the_users_file_shows_its_own_traceback(load, tmp_path):
    (tmp_path / "model.py").write_text("import math\nmath.sqrt(-1)\n")
    with pytest.raises(InputError, match=r'(?s)model\.py", line 2.*ValueError') as caught:
        load(STUDY)
    assert "user_code" not in str(caught.value)


@pytest.mark.parametrize("key", ["summary", "constraint"])
def test_a_mistake_in_a_function_shows_before_any_simulation(load, tmp_path, key):
    (tmp_path / "more.py").write_text("def f(given):\n    return given['y']\n")
    with pytest.raises(InputError, match=r'(?s)more\.py", line 2, in f.*Error'):
        load(STUDY.replace("# A comment", f'{key} = "more.py:f"'))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [(90, 90), ("1.5 hours", 5400), ("2d", 172_800), ("01:30:05", 5405), ("1-00:00:01", 86_401)],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("method", METHODS)
def test_a_table_has_the_keywords_of_its_function(method):
    keywords = {*inspect.signature(getattr(ss, method)).parameters, *RunOptions.__annotations__}
    stated_elsewhere = {
        "problem",
        "performance",
        "prior",
        "summary",
        "constraint",
        "labels",
        "units",
        "options",
    }
    assert set(method_table(method).model_fields) == keywords - stated_elsewhere


@pytest.mark.parametrize(
    ("key", "good", "bad"),
    [("p0", 0.5, 0.51), ("p0", 1e-4, 9e-5), ("target_ess", 1, 0.5), ("max_levels", 0, -1)],
)
def test_the_file_and_the_function_have_the_same_bounds(load, key, good, bad):
    study = load(f"{STUDY}n_samples = 20_000\n{key} = {good}")
    with pytest.warns(ss.ResultWarning):
        study.run(max_time=0, run_dir=None)
    with pytest.raises(InputError, match=f"line 11: sample.{key} must be"):
        load(f"{STUDY}{key} = {bad}")
    with pytest.raises(InputError, match=f"{key} must be"):
        study.run(**{key: bad})


@pytest.mark.parametrize(
    ("noise", "sds"),
    [
        ('{ model = "Gaussian", sd = 2 }', [[2, 2], [2, 2]]),
        ('{ model = "gaussian", sd = "x" }', [[0.5, 0.5], [0.5, 0.5]]),
        ('{ model = "gaussian", sd = ["x", 3] }', [[0.5, 3], [0.5, 3]]),
        ('{ model = "gaussian", sd = { column = "e" } }', [[5, 5], [7, 7]]),
        ('{ model = "gaussian", sd = { column = ["e", "f"] } }', [[5, 6], [7, 8]]),
        ('"model.py:unit_noise"', 1),
    ],
)
def test_noise(load, tmp_path, noise, sds):
    (tmp_path / "data.csv").write_text("a,b,e,f\n1,2,5,6\n3,4,7,8\n")
    observed = f'{{ file = "data.csv", columns = ["a", "b"] }}\nnoise = {noise}'
    problem = load(STUDY.replace("[1, 2]", observed)).problem
    expected = -stats.norm.logpdf([[1, 2], [3, 4]], scale=sds).sum()
    assert problem.score(np.zeros((2, 2)), np.array([0.5])).distance == pytest.approx(expected)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ('{ model = "normal", sd = 1 }', "line 1: .*Did you mean 'gaussian'"),
        ('{ model = "gaussian", sigma = 1 }', "gaussian model takes sd"),
        ('{ model = "gaussian", sdd = 1 }', "Did you mean 'sd'"),
        ('{ model = "gaussian", sd = "y" }', "not a parameter"),
        ('{ model = "gaussian", sd = { column = "e" } }', "has a file"),
        ('{ model = "gaussian", sd = { colum = "e" } }', "Did you mean 'column'"),
    ],
)
def test_faults_in_noise(load, noise, message):
    with pytest.raises(InputError, match=message):
        load(STUDY.replace("# A comment", f"noise = {noise}"))
