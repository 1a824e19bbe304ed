"""A file is read rightly, or with a warning, or refused: never wrongly in silence."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from subsim_ray.model.errors import InputError, InputWarning
from subsim_ray.readers import read_observed, read_with_notes

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error")
LOGGER = (
    '"TOA5","Weir","CR300","7","OS","CPU:w.CR300","9","Daily"\n"TIMESTAMP","RECORD","y"\n'
    '"TS","RN","litres"\n"","","Tot"\n"2023-01-01 00:00:00",0,1.5\n"2023-01-02 00:00:00",1,2.5\n'
)


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "data.txt").write_text(text)
        return tmp_path / "data.txt"

    return saved


@pytest.mark.parametrize(
    ("text", "missing", "expected"),
    [
        (LOGGER, (), [1.5, 2.5]),
        (LOGGER, "Tot", [1.5, 2.5]),
        (LOGGER.replace("0,1.5", '0,"NAN"'), (), [NAN, 2.5]),
        ("# gauge\nsite\ty\tflag\n5s\t14n\t10s\nA\t1.5\tP\nA\t2.5\tP\n", (), [1.5, 2.5]),
        (
            "t,y\n1,1.5\n2,2.5\n\nLegend\ny: depth, in m, below the rim\n3 wells were dry\n",
            (),
            [1.5, 2.5],
        ),
        ("well,y,z\nA,<0.1,<0.2\nB,1.5,2\n", ["<0.1", "<0.2"], [NAN, 1.5]),
        ("well,y,z\nA,dry,lost\nB,1.5,2\n", ["dry", "lost"], [NAN, 1.5]),
        ("y\n1.5\n-99.00\n2.5\n", "-99", [1.5, NAN, 2.5]),
        ("t;y\n1;1,5\n2;-99.9\n", "-99.9", [1.5, NAN]),
        ("y\n1.5\n-99.98999786\n", -99.99, [1.5, NAN]),
        ("y\n-101\n-99\n-96\n", (), [-101, -99, -96]),
        ("t y note\n1 1.5 clear\n2 2.5 light rain\n", (), [1.5, 2.5]),
    ],
)
def test_what_is_read_without_a_word(saved, text, missing, expected):
    assert_array_equal(read_observed(saved(text), "y", missing=missing), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("well,y,z\nA,dry,lost\nB,1.5,2\n", "left out line 2 as units"),
        ("id,y\n#1,0.5\nref,1.5\n", "skipped line 2 as comments"),
        ("t,y\n1,1.5\n\nlast,dry\n", "skipped line 4 below the table"),
        ("t,y,(a,b)\n1,1.5,7\n", "4 names for 3 columns"),
        *((f"y\n1.5\n{code}\n2.5\n", "if that means no value") for code in (-99.99, 999.9, 1e20)),
    ],
)
def test_what_is_warned_of(saved, text, message):
    with pytest.warns(InputWarning, match=message):
        assert 1.5 in read_observed(saved(text), "y")


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("Run time y z\n1 1.5 7\n2 2.5 8\n", "y", "4 names for 3 columns"),
        ("y kind\n1 1.5 A\n2 2.5 B\n", "y", "2 names for 3 columns"),
        ("well,y,z\nA,<0.1,<0.2\nB,1.5,2\n", "y", "'<0.1' is not a number"),
        ("well,y,z\nA,ND,BDL\nB,1.5,2\n", "y", "'ND' is not a number"),
        ("A,<0.1,<0.2\nB,1.5,2\nC,2.5,3\n", 2, "'<0.1' is not a number"),
        ("t,y\n1,1.5\n2,2.5\n\nSecond run\n1,3.5\n", "y", "Line 5 has 1 cell"),
    ],
)
def test_what_is_refused(saved, text, columns, message):
    with pytest.raises(InputError, match=message):
        read_observed(saved(text), columns)


def test_an_arrays_codes_are_treated_alike(tmp_path):
    np.save(path := tmp_path / "data.npy", np.array([1.5, -99.99, 2.5], dtype="f4"))
    assert_array_equal(read_observed(path, missing=-99.99), [1.5, NAN, 2.5])
    with pytest.warns(InputWarning, match=r"missing = \[-99.99\]"):
        read_observed(path)


def test_a_named_row_is_never_taken_for_totals(saved):
    found = read_with_notes(saved("name,y\nin,1\nout,2\ntotal,3\n"), None, names="name")
    assert (found.values.tolist(), found.texts) == ([1, 2, 3], (("in", "out", "total"),))
