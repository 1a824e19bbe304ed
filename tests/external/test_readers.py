import io
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subsim_ray.external import Json, Npy, Numbers, Regex, Table
from subsim_ray.external.dakota import Results
from subsim_ray.external.output.tokens import plain_table
from subsim_ray.external.pest_instructions import parse_instructions
from subsim_ray.model.errors import InputError, SimulationFailed


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


PAGES = """banner 1 of 2
Index   time   v(out)
---------------------
0\t0.0\t1.0\t
1\t1.0\t3.0\t
\f
Index   time   v(out)
---------------------
2\t3.0\t7.0\t

Total time = 0.001
9 9 9
"""


@pytest.mark.parametrize(
    ("reader", "text", "expected"),
    [
        (Numbers(), "0.1000D+04 1q2 1.234-105 -1.234+105", [1e3, 1e2, 1.234e-105, -1.234e105]),
        (Numbers(), ".500 -.500 12. -0.00", [0.5, -0.5, 12, 0]),
        (Numbers(), "1.500E+00-2.500E-03 1.5-2.5", [1.5, -2.5e-3, 1.5, -2.5]),
        (Numbers(), "NaN -nan(ind) -Infinity 1.#INF", [math.nan, math.nan, -math.inf, math.inf]),
        (Numbers(), "# 9\r\nv(1)=2, x2: 3; [4, 5] # 9\r\n*STEP", [2, 3, 4, 5]),
        (Numbers(), "\ufeff1,2\n3,4", [1, 2, 3, 4]),
        (Numbers(after="go", before="stop"), "1\ngo 2\n3\nstop\n4", [3]),
        (Numbers(after="go", last=True), "go\n1\ngo\n2", [2]),
        (Table(columns="v(out)"), PAGES, [1, 3, 7]),
        (Table(after="Index", columns=[3, 1], rows=2), PAGES, [[1, 0], [3, 1]]),
        (Table(columns=3, time="time", times=[0.5, 2, 3.000001]), PAGES, [2, 5, 7]),
        (Table(times=[0.5]), "# t a b\n0 0 2\n1 1 4", [[0.5, 3]]),
        (Table(columns="b"), "# t a b\n0 0 2\n1 1 4", [2, 4]),
        (Table(columns="flow rate"), "t,flow rate\n0,2\n1,4", [2, 4]),
        (Table(columns=2), "date,q\n2024-01-01,2\n2024-01-02,4", [2, 4]),
        (Table(columns=2), "node u\nN1 0.5 7\nN2 0.25 7\nend", [0.5, 0.25]),
        (Table(widths=[8, 8, 8]), "12345.6723456.78-1234.50", [[12345.67, 23456.78, -1234.5]]),
        (Regex(r"^p *= *(\S+) at= *(\S+)"), "p = 1D0 at= 2\np = 3 at= 4", [1, 2, 3, 4]),
        (Regex(r"p=(\S+)", last=True), "p=1\np=2", [2]),
        (Regex(r"step-(\d+)"), "step-12", [12]),
        (Json(), "[[1, 2], [3, 4.5]]", [[1, 2], [3, 4.5]]),
        (Json(keys=["m.1.hz", "a.b"]), '{"m": [0, {"hz": 5}], "a.b": [1, 2]}', [5, 1, 2]),
    ],
)
def test_reads(reader, text, expected):
    np.testing.assert_array_equal(
        reader.read(text.encode()), np.array(expected, float), strict=True
    )


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (Numbers(), "1.0 ****** 2.0", "asterisks"),
        (Numbers(), "1.0******", "asterisks"),
        (Numbers(), "1 * 2", "asterisks"),
        (Numbers(), "12345.6723456.78", "not a number"),
        (Numbers(), "(1.00000000,2.00000000)", "not a number"),
        (Numbers(), "3*0.0", "not a number"),
        (Numbers(), "1_0", "not a number"),
        (Numbers(), "1.5E+", "not a number"),
        (Numbers(), "1  0,12E+05  0,10E+03", "decimal comma"),
        (Numbers(), "done", "no numbers"),
        (Numbers(after="go"), "1", "no line holds 'go'"),
        (Numbers(before="end"), "1", "no line holds 'end'"),
        (Table(), "*****\n1.0\n2.0", "asterisks"),
        (Table(columns=1), "1 2 3\n1 ***** 3", "asterisks"),
        (Table(columns=2), "1;0,5\n2;0,7", "decimal comma"),
        (Table(columns=1), "1 2 3\n4 5", "row 2 .* 2 fields"),
        (Table(columns=3), "1 2\nnext table\n1 2 3", "no column 3"),
        (Table(columns="i"), PAGES, "no heading"),
        (Table(rows=4), PAGES, "3 rows, not 4"),
        (Table(time=2, times=[3.1]), PAGES, "runs from 0 to 3"),
        (Table(times=[0.5]), "0 1\n1 2\n0.7 3", "rising times"),
        (Table(times=[0.5]), "0 1\n1 2\n2 nan", "not finite"),
        (Regex(r"p=([\d.]+)"), "p=1.5D+03", "takes only '1.5'"),
        (Regex(r"p=(\d+)"), "p=1.5", "takes only '1'"),
        (Regex(r"(\d+\.\d+) V"), "p = -1.5 V", "takes only '1.5'"),
        (Regex(r"p=(\S+)"), "p=*****", "asterisks"),
        (Regex(r"p=(\S+)"), "q=1", "nothing matches"),
        (Json(), "[1, 2", "not JSON"),
        (Json(), "[1, null]", "null is not a number"),
        (Json(), "[true]", "true is not a number"),
        (Json(), "[[1], [2, 3]]", "differ in length"),
        (Json(), '{"a": 1}', "choose with `keys`"),
        (Json(keys="b"), '{"a": 1}', "no key 'b'"),
        pytest.param(Json(), "[" * 100_000, "not JSON", id="deep"),
    ],
)
def test_refuses(reader, text, message):
    with pytest.raises(SimulationFailed, match=message):
        reader.read(text.encode())


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"12.-, \t\n\n", "e1", "D+2", "-105", "3.5"]), max_size=14))
def test_the_quick_way_and_the_careful_way_agree(parts):
    text = "".join(parts)
    if (quick := plain_table(text.split("\n"))) is not None:
        try:
            careful = Numbers().read(f"words\n{text}".encode())
        except SimulationFailed as error:
            assert "decimal comma" in str(error)
        else:
            np.testing.assert_array_equal(quick.ravel(), careful)


def test_npy():
    np.testing.assert_array_equal(Npy("a.npy").read(npy(np.eye(2, dtype=int))), np.eye(2))
    for data in (npy(np.ones(9))[:-8], npy(np.array([{}])), npy(np.array([1j]))):
        with pytest.raises(SimulationFailed):
            Npy("a.npy").read(data)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Table(columns=0),
        lambda: Table(time=1),
        lambda: Table(times=[1, math.nan]),
        lambda: Numbers("/tmp/shared.txt"),
        lambda: Numbers("../out.txt"),
        lambda: Numbers(last=True),
        lambda: Regex("*ERROR"),
    ],
)
def test_bad_readers_are_refused(build):
    with pytest.raises(InputError):
        build()


READERS = [
    Numbers(),
    Numbers(after="a", before="x"),
    Table(),
    Table(columns=["a", 2], rows=2),
    Table(times=[0, 1]),
    Table(widths=[2, 3], columns=2),
    Regex(r"a(.*)|(\d+)"),
    Regex(r"\d*"),
    Json(),
    Json(keys=["a.0", "1"]),
    Npy("a.npy"),
    Results("out", responses=("a", "x"), labeled=True),
    parse_instructions(b"pif @\n@a@ w !p! @,@ (q)3:6\nl1 [r]1:3 t2 !dum! !s!", "ins", "out"),
]
pieces = [*'019.eD+-*,;#ax[]{}":= \t\n\n\r\f٣²', "nan", "1e999", "-1e308", "0 1\n", "1 2\n", '"a"']
outputs = st.one_of(
    st.binary(),
    st.lists(st.sampled_from(pieces), max_size=40).map(lambda parts: "".join(parts).encode()),
    st.tuples(st.integers(0, 140), st.binary(max_size=3)).map(
        lambda edit: (whole := npy(np.ones(2)))[: edit[0]] + edit[1] + whole[edit[0] + 1 :]
    ),
)


@pytest.mark.filterwarnings("ignore")
@settings(derandomize=True, deadline=None, max_examples=700, database=None)
@given(outputs)
def test_a_reader_raises_nothing_but_its_own_error(data):
    for reader in READERS:
        try:
            values = reader.read(data)
        except SimulationFailed:
            continue
        assert values.dtype == float
