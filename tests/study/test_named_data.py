"""A data file's names, and several experiments, in a study file."""

import numpy as np
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.study.loading import load_study
from subsim_ray.study.trials import Trials

PRIOR = '[prior]\na = { distribution = "uniform", low = 0, high = 6 }\nb = 7\n'
PEST = """
[simulator]
pest = ["cp", "m.in", "m.out"]
templates = { "m.in" = "m.tpl" }
instructions = { "m.out" = "m.ins" }
"""
FILES = {
    "m.tpl": "ptf ~\n~a           ~\n~b           ~\n5\n",
    "m.ins": "pif ~\nl1 !head_a!\nl1 !head_b!\nl1 !later!\n",
    "model.py": "def wells(p, rng): return {'later': 5, '101': p['a'], '102': p['b']}\n"
    "def series(p, rng): return {'later': 5, 'flow': [p['b']] * 2, 'head': [p['a']] * 2}\n"
    "def loaded(p, rng): return [p['a'] * p['load']]\n",
}


def trial_of(folder, text, data):
    """The study's simulation at a = 3."""
    for name, content in (FILES | {"study.toml": text + PRIOR, "data.csv": data}).items():
        (folder / name).write_text(content)
    trials = Trials(load_study(folder), 1, 1)
    trials.run(0)
    return trials.done[0]


@pytest.mark.parametrize(
    ("simulator", "keys", "data"),
    [
        (PEST, "", "kind,name,y\nx,HEAD_B,7\ny,head_a,3\n"),
        (PEST, "", "head_b,head_a\n7,3\n"),
        ('simulator = "model.py:wells"\n', 'names = "well"\n', "well,y\n102,7\n101,3\n"),
        ('simulator = "model.py:series"\n', "", "head,flow\n3,7\n3,7\n"),
        (
            'simulator = "model.py:series"\n',
            'columns = ["head", "flow"]\n',
            "Flow (l/s),Head (m)\n7,3\n7,3\n",
        ),
    ],
)
def test_rows_and_columns_are_matched_by_name(tmp_path, simulator, keys, data):
    trial = trial_of(tmp_path, f'{simulator}[observed]\nfile = "data.csv"\n{keys}', data)
    assert (trial.distance, trial.derived.labels, *trial.derived.values) == (0, ("later",), 5)


def test_names_that_differ_are_refused_as_the_study_is_read(tmp_path):
    text = f'{PEST}[observed]\nfile = "data.csv"\n'
    with pytest.raises(ss.InputError, match="lacks 'head_c'"):
        trial_of(tmp_path, text, "name,y\nhead_a,3\nhead_c,7\n")
    unrelated = "name,y\nup,3\ndown,7\nmid,5\n"
    with pytest.raises(ss.InputError, match="lacks 'up', 'down', 'mid'"):
        trial_of(tmp_path, f'{text}names = "name"\n', unrelated)
    with pytest.warns(ss.InputWarning, match="matched by position"):
        assert trial_of(tmp_path, text, unrelated).distance == 0


EXPERIMENTS = """
simulator = "model.py:loaded"
noise = { model = "gaussian", sd = 2 }
[experiments.light]
settings = { load = 1 }
observed = [4]
[experiments.heavy]
settings = { load = { tied = "b", scale = 2 } }
observed = { file = "data.csv", columns = "y" }
noise = { model = "student_t", scale = { column = "error" } }
"""


def test_each_experiment_has_its_own_settings_data_and_noise(tmp_path):
    trial = trial_of(tmp_path, EXPERIMENTS, "y,error\n40,0.5\n")
    np.testing.assert_allclose(trial.summary, [3, 42])
    exact = stats.norm(3, 2).logpdf(4) + stats.t(4, 42, 0.5).logpdf(40)
    assert -trial.distance == pytest.approx(exact)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("settings = { load = 1 }", "setings = 1", "line 5: Unknown key.*Did you mean 'settings'"),
        ("{ load = 1 }", "{ a = 1 }", "'light': 'a' is a setting, and in the prior"),
        ('tied = "b"', 'tied = "c"', "'heavy': A setting asks for 'c'"),
        ('noise = { model = "gaussian", sd = 2 }', "", "'light' has no noise model"),
        ('simulator = "model.py:loaded"', "", "'simulator' is missing"),
        ('column = "error"', 'column = "sd"', "experiments.heavy.noise.scale: .*no column 'sd'"),
    ],
)
def test_a_fault_in_an_experiment_is_named(tmp_path, old, new, message):
    with pytest.raises(ss.InputError, match=message):
        trial_of(tmp_path, EXPERIMENTS.replace(old, new), "y,error\n40,0.5\n")


T = np.array([1.0, 0.0])
IN_TIME = stats.multivariate_normal([3, 7], 4 * np.exp(-np.abs(T[:, None] - T) / 7))


@pytest.mark.parametrize(
    ("keys", "cell", "exact"),
    [
        (
            'model = "gaussian"\nrelative = 0.5',
            "4",
            stats.norm([3, 7], [1.5, 3.5]).logpdf([4, 9]).sum(),
        ),
        (
            'model = "gaussian"\nsd = 2\nupper_limit = 8',
            "<4",
            np.log(stats.norm.cdf(0.5) * stats.norm.sf(0.5)),
        ),
        (
            'model = "correlated_gaussian"\nsd = 2\n'
            'correlation_time = "b"\ntimes = { column = "t" }',
            "4",
            IN_TIME.logpdf([4, 9]),
        ),
        (
            'model = "multivariate_gaussian"\ncovariance = { file = "cov.csv" }',
            "4",
            stats.multivariate_normal([3, 7], [[1, 0.5], [0.5, 2]]).logpdf([4, 9]),
        ),
    ],
)
def test_the_keys_of_gaussian_noise(tmp_path, keys, cell, exact):
    (tmp_path / "cov.csv").write_text(",head_b,head_a\nhead_b,2,0.5\nhead_a,0.5,1\n")
    text = f'{PEST}[observed]\nfile = "data.csv"\ncolumns = "y"\n[noise]\n{keys}\n'
    trial = trial_of(tmp_path, text, f"name,t,y\nhead_a,1,{cell}\nhead_b,0,9\n")
    assert -trial.distance == pytest.approx(exact)
