"""What a run folder keeps for its report."""

import hashlib
import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import subsim_ray as ss
from subsim_ray.store.description import describe

PRIOR = {"a": stats.uniform(0, 5)}


def line(params, rng, slope=1.0):
    return params["a"] * np.arange(3) * slope


def shown(observed, prior=PRIOR, simulator=line, **options):
    description = describe(ss.Problem(prior, simulator, observed, **options))
    json.dumps(description.shown)
    return description.presentation


def series(observed, **options):
    found = shown(observed, **options).experiments[""].compared
    return [(each.name, each.along, each.kind, each.x, each.values) for each in found]


def test_each_column_and_key_is_a_series_along_its_own_positions():
    days = pd.date_range("2020-01-31", periods=2, name="day", tz="Europe/Madrid")
    (u, v) = series(pd.DataFrame({"u": [1.0, 2], "v": [3.0, 4]}, index=days))
    assert (u[:3], v[0], v[4]) == (("u", "day", "dates"), "v", [3, 4])
    assert np.array(u[3], "M8[D]").tolist() == [day.date() for day in days]
    assert series({"u": [1, 2], "v": [3, 4, 5]}, along={"v": [0.1, 0.2, 0.4]}) == [
        ("u", "along", "rows", [1, 2], [1, 2]),
        ("v", "along", "numbers", [0.1, 0.2, 0.4], [3, 4, 5]),
    ]
    wide = series(np.arange(6).reshape(2, 3), along=[5, 6, 7])
    assert [(each[0], each[4]) for each in wide] == [("row 1", [0, 1, 2]), ("row 2", [3, 4, 5])]


@pytest.mark.parametrize("form", [dict, pd.Series])
def test_single_values_share_a_panel_only_with_their_own_unit(form):
    found = series(form({"w": 1.0, "m": 2.0, "h": 3.0}), units={"w": "m", "h": "m", "m": "kg"})
    assert [(each[0], each[3], each[4]) for each in found] == [
        ("observed", ["w", "h"], [1, 3]),
        ("m", ["m"], [2]),
    ]


def test_a_summary_has_the_datas_positions_only_if_it_keeps_each_value_in_its_place():
    for summary, kind in ((np.log, "numbers"), (np.sort, "rows")):
        own = shown([3.0, 1, 2], summary=summary, along=[10, 20, 30]).experiments[""]
        assert (own.raw[0].x, own.raw[0].values) == ([10, 20, 30], [3, 1, 2])
        assert own.compared[0].kind == kind


def test_long_data_are_thinned_and_data_that_are_no_numbers_are_named():
    own = shown(np.arange(60_000.0), summary=np.mean).experiments[""]
    assert (len(own.raw[0].x), own.raw[0].length) == (600, 60_000)
    own = shown(["heads", "tails"], summary=len).experiments[""]
    assert (own.raw, own.account.facts["data"]) == ([], "a list, given in Python")


def test_priors_and_code_are_spelt_as_they_were_written():
    prior = {
        "a": stats.uniform(0, scale=5),
        "b": lambda params: stats.norm(params["a"], 2),
        "c": ss.Tied("a", 2, -1),
        "d": 9.81,
    }
    found = shown([1, 2, 3], prior, partial(line, slope=0.5), noise=ss.noise.Gaussian("a"))
    assert list(found.priors.values()) == [
        "stats.uniform(0, scale=5)",
        "lambda params: stats.norm(params['a'], 2), in test_presentation.py",
        "tied: 2 × a - 1",
        "constant: 9.81",
    ]
    facts = found.experiments[""].account.facts
    assert facts["simulator"] == "test_presentation.py:line(slope=0.5)"
    assert facts["noise"] == "gaussian: sd = the parameter a"


def test_a_file_is_credited_only_with_the_numbers_that_it_holds(tmp_path):
    (path := tmp_path / "rig.csv").write_text("time,bend\n1,0.731\n2,1.9\n4,3.2\n")
    data = ss.read_observed(path, "bend")
    own = shown(data).experiments[""]
    assert own.account.facts["data"] == "3 values, from rig.csv, column bend"
    assert own.account.files[-1].digest == hashlib.sha256(path.read_bytes()).hexdigest()
    assert series(data)[0][:4] == ("bend", "time", "numbers", [1, 2, 4])
    data[0] = 0
    assert "rig.csv" not in repr(shown(data))


def test_a_program_is_told_without_its_environment(tmp_path):
    (deck := tmp_path / "in.txt").write_text("{{a}} 2 3")
    command = ss.Command(["cat", "in.txt"], ["in.txt"], env={"KEY": "s3cret"}, base=tmp_path)
    found = shown([7, 2, 3], simulator=command)  # No other test has read these from a file.
    assert found.experiments[""].account.facts["simulator"] == "cat in.txt"
    assert [file.digest for file in found.files] == [hashlib.sha256(deck.read_bytes()).hexdigest()]
    assert "s3cret" not in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": [1, 2]}, "has 2 values, and the data have 3 rows"),
        ({"along": "time"}, "must be a list"),
        ({"labels": ["Stiffness"]}, "must be a dict by name"),
        ({"units": {"a": 1}}, "Give text"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ss.InputError, match=message):
        ss.Problem(PRIOR, line, [1, 2, 3], **options)
