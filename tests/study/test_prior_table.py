"""Constants, ties and tables of priors in a study file."""

import numpy as np
import pytest

from subsim_ray.model.errors import InputError
from subsim_ray.study.loading import load_study

TABLE = """\
name,distribution,low,high,value,tied,scale,note
k,loguniform,1e-2,1D+2,,,,"m/d, from a pumping test"
layers,,,,3,,,
kv,,,,,k,0.1,
mesh,,,,2nd.msh,,,
x,uniform,0,top,,,,
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(prior, table=TABLE):
        (tmp_path / "p.csv").write_text(table)
        (tmp_path / "m.py").write_text("f = lambda p, rng=0: 2 * p['k']")
        (tmp_path / "s.toml").write_text(f'simulator = "m.py:f"\nobserved = 1\n{prior}')
        return load_study(tmp_path / "s.toml")

    return write_and_load


def medians(study):
    return study.prior.layout.params(study.prior.values(np.zeros(study.prior.dimension)))


def test_a_table_among_other_entries(load, tmp_path):
    study = load(
        '''[prior]
        top = 8
        file = "p.csv"
        twice = "m.py:f"
        less = { tied = "x", offset = -1 }
        url = { value = "a:b" }
        solver = "direct"'''
    )
    numbers = {"top": 8, "k": 1, "layers": 3, "kv": 0.1, "x": 4, "twice": 2, "less": 3}
    texts = {"mesh": "2nd.msh", "url": "a:b", "solver": "direct"}
    assert medians(study) == pytest.approx(numbers | texts)
    assert type(medians(study)["layers"]) is int
    assert study.prior.layout.labels == ["k", "x"]
    assert tmp_path / "p.csv" in study.paths()


def test_a_table_alone_as_a_spreadsheet_saves_it(load):
    table = "\ufeffMy priors\r\nName;Distribution;Low;High\r\n\r\nk;uniform;0;3\r\n;;;\r\n"
    assert medians(load('prior = "p.csv"', table)) == {"k": 1.5}


@pytest.mark.parametrize(
    ("entries", "table", "message"),
    [
        ('k = "uniform(0, 1)"', "", "meant as text"),
        ('k = "0.5"', "", "without quotes"),
        ("k = [0, 1]", "", "Give a distribution"),
        ('k = { tied = "x" }', "", "above this one"),
        ('x = 1\nk = { tied = "x", factor = 2 }', "", "no factor"),
        ('x = 1\nk = { tied = "x", scale = "2" }', "", "finite number"),
        ('file = "p.csv"', TABLE, r"p\.csv, line 6: x: high must be"),
        ('k = 1\nfile = "p.csv"', TABLE, "line 2: k: It has a prior already"),
        ('top = 1\nfile = "p.csv"\nk = 1', TABLE, "k is in the file too"),
        ('file = "p.csv"', "name;value\nk;0,5", "line 2: value .* decimal point"),
        *(
            ('file = "p.csv"', f"name,value\nk,{cell}", "value must be a number")
            for cell in ("0.25 m", "25%", "\u22121.5", "#DIV/0!", "n/a")
        ),
        ('file = "p.csv"', "name,value\n", "no rows"),
        ('file = "p.csv"', "name,value\nk,0,5", "3 cells for 2"),
        ('file = "p.csv"', "parameter,value\nk,1", "no line has the headings name"),
        ('file = "q.csv"', "", "no such file"),
    ],
)
def test_slips_are_refused(load, entries, table, message):
    with pytest.raises(InputError, match=message):
        load(f"[prior]\n{entries}", table)
