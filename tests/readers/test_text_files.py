"""Text files as people save them give the clean file's numbers, or a message with the cure."""

import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from subsim_ray.model.errors import InputError, InputWarning
from subsim_ray.readers import files, read_observed

NAN = np.nan
CLEAN = "day,mass\n1,1234.5\n2,-0.25\n3,12\n"
TABLE = [[1, 1234.5], [2, -0.25], [3, 12]]
QUICK = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observed(path, columns, **options)

    return read


SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("# Größe in µg\n" + CLEAN).encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": "  day     mass\n    1   1234.5\n    2    -0.25\n    3       12\n",
    "tabs and blanks": "day mass\n1 1234.5\t\n2\t-0.25\n3 \t12\n",
    "semicolons and decimal commas": "day;mass\n1;1234,5\n2;-0,25\n3;12\n",
    "blanks and decimal commas": "day mass\n1 1234,5\n2 -0,25\n3 12\n",
    "quoted decimal commas": 'day,mass\n1,"1234,5"\n2,"-0,25"\n3,12\n',
    "thousands commas": 'day,mass\n1,"1,234.5"\n2,-0.25\n3,12\n',
    "thousands points": "day;mass\n1;1.234,5\n2;-0,25\n3;12\n",
    "thousands spaces": "day;mass\n1;1\u00a0234,5\n2;-0,25\n3;12\n".encode("cp1252"),
    "fortran": "day mass\n1 0.12345D+04\n2 -.25d0\n3 12.\n",
    "typographic": "day,mass\n1,１２３４.５\n2,\u22120.25\n3,12\n",
    "header in a comment": "# made in 2024\n# day mass\n1 1234.5\n2 -0.25 # odd\n3 12\n",
    "titles": "Trial 7 of 2024,\n,\n" + CLEAN,
    "details above": "Scale,AX-200\nRate,100\n\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": "day,mass\n\n1,1234.5\n,\n2,-0.25\n   \n3,12\n,\n\n",
    "spare separators": CLEAN.replace("\n", ",,\n"),
    "header case and spaces": CLEAN.replace("day,mass", " Day , MASS (kg) "),
    "units row": CLEAN.replace("mass\n", "mass\nd,kg\n"),
    "dates and notes": (
        'date,day,mass,note\n22 Jan 1978,1,1234.5,"wet,\ncold"\n23 Jan 1978,2,-0.25\n'
        "24 Jan 1978,3,12,\n"
    ),
    "row numbers": ",day,mass\n0,1,1234.5\n1,2,-0.25\n2,3,12\n",
    "footnote": CLEAN + "\nSource: the 1978 register\n",
    "markdown": "```\n| day | mass |\n|---|---|\n| 1 | 1234.5 |\n| 2 | -0.25 |\n| 3 | 12 |\n```\n",
    "solver output": "day   mass\n--------\n1\t1.2345e+03\t\n2\t-2.5e-01\t\n3\t1.2e+01\t\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("columns", [None, ["day", "mass"]])
@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_form_gives_the_clean_table(read, form, columns):
    assert_array_equal(read(SAME_TABLE[form], columns), TABLE)


@pytest.mark.parametrize(
    ("content", "columns", "options", "expected"),
    [
        (CLEAN, "mass", {}, [1234.5, -0.25, 12]),
        (CLEAN, [2, "day"], {}, [[1234.5, 1], [-0.25, 2], [12, 3]]),
        ("3\n8\n", None, {}, [3, 8]),
        ("3, 8, 26\n", None, {}, [3, 8, 26]),
        ("boys in bed\n1,5\n2,25\n", None, {}, [1.5, 2.25]),
        ("1,5\n2,25\n", None, {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", None, {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("1.234-105\n-1.234+105\n", None, {}, [1.234e-105, -1.234e105]),
        ("1.234\n2.600\n", None, {}, [1.234, 2.6]),
        ("t;n\n0,5;1.234\n1,5;298\n", "n", {}, [1234, 298]),
        ("t;n\n1;1.234\n2;298\n", "n", {"decimal": ","}, [1234, 298]),
        ("t,y\n1,\n2,NA\n3,#N/A\n4,5\n", "y", {}, [NAN, NAN, NAN, 5]),
        ("NaN\n3\n#N/A\n4\n", None, {}, [NAN, 3, NAN, 4]),
        ('y\n""\n3\n""\n', None, {}, [NAN, 3, NAN]),
        ("site,y\nA,\nB,2\nC,\n", None, {}, [NAN, 2, NAN]),
        ("t,y\n1,n.d.\n2,-999\n3,4\n", "y", {"missing": ["N.D.", -999]}, [NAN, NAN, 4]),
        ("date,y\n,-\n1978-01-22,3\n1978-01-23,8\n", None, {}, [3, 8]),
        ("date,y\n28512,3\n28513,8\n", None, {}, [3, 8]),
        ("t,0.5,1.5\n1,3,4\n2,5,6\n", ["0.5"], {}, [3, 5]),
        ("7,7\n" + CLEAN, 1, {"skip_rows": 1}, [1, 2, 3]),
        ("день,масса\n1,3\n2,8\n".encode("cp1251"), "Масса", {}, [3, 8]),
        ("日,質量\n1,3\n2,8\n".encode("cp932"), "質量", {}, [3, 8]),
        ("t y\n# y kg\n1 3\n2 4\n", "y", {}, [3, 4]),
        ("# y is the mass\n# t y\n1 3\n2 4\n", "y", {}, [3, 4]),
        (",0\n0,3\n1,8\n", None, {}, [3, 8]),
        ("t,x,X\n1,2,3\n4,5,6\n", "X", {}, [3, 6]),
    ],
)
def test_reads(read, content, columns, options, expected):
    assert_array_equal(read(content, columns, **options), expected)


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("", None, "no data"),
        ("day,mass\n", None, "no numbers"),
        (CLEAN, "mas", "no column 'mas'. Did you mean 'mass'"),
        (CLEAN, 0, "numbered 1 to 2"),
        ("1.5\n2\n", "y", "no header"),
        ("# t y\n# y kg\n1 3\n2 4\n", "y", "Line 1 and 2 could each be the header"),
        ("# y axis\ntime volts\n1 3\n2 4\n", "y", "no column 'y'"),
        ("y,y\n1,2\n", "y", "names columns 1 and 2"),
        ("1,5\n2,25\n", None, "two columns or a number with a decimal comma"),
        ("t;n\n1;298\n2;1.234\n", None, r"Line 3, column n: '1.234' is 1.234 .* 1234 .*decimal ="),
        ('t,n\n1,298\n2,"1,234"\n', None, "Line 3.*decimal ="),
        ("t;n\n1;2,5\n2;3.5\n", None, "Line 3.*one mark"),
        ("day,mass\n1,1234,5\n2,0,25\n", None, "Line 2 has 3 cells.*semicolons"),
        ("a,b,c\n1,2,3\n4,6\n7,8,9\n", "b", "Line 3 has 2 cells.*NA"),
        ("a b c\n1 2 3\n4   6\n7 8 9\n", "b", "Line 3 has 2 cells"),
        ("t,y\n1,3 kg\n2,4 kg\n", None, "Line 2, column y.*unit"),
        ("t,y\n1,3\n2,(4)\n", None, "Line 3.*minus"),
        ("t,y\n1,3\n2,inf\n", None, "Line 3.*finite"),
        ("t,y\n1,3\n2,1_0\n", None, "'1_0' is not a number"),
        ("t,y\n1,3\n2,10²\n", None, "'10²' is not a number"),
        ("t y\n1 3\n2 ******\n", None, "Line 3"),
        ("y\n3\n#DIV/0!\n4\n", None, "Line 3.*#DIV/0!"),
        ("t;y\n1;2,5\n2;01. Mai\n", None, "Line 3.*date"),
        ("date,y\n1978-01-22,about 3\n1978-01-23,8\n1978-01-24,9\n", None, "Line 2.*about 3"),
        ("site,y\nA,lost\nB,8\nC,9\n", None, "Line 1 or the next could be the header"),
        ("y\n3\nlost\n8\n9\n", None, "Line 3.*lost"),
        ("y\n-\n8\n9\n", None, "Line 2 has only dashes"),
        ("t,y\n1,\n2,\n", "y", "no values"),
        ('t,y,note\n1,3,"\n2,4,"\n3,5,x\n', "y", "Line 2 opens a quote"),
        (b"\xd0\xcf\x11\xe0 ...", None, "xls"),
        (bytes(range(256)), None, "not a text file"),
    ],
)
def test_refuses_with_the_cause(read, content, columns, message):
    with pytest.raises(InputError, match=r"data\.csv: .*" + message):
        read(content, columns)


@pytest.mark.parametrize(
    ("content", "message", "expected"),
    [
        ("t,y\n1,3\n2,4\nTotal,7\n", "line 4 .* totals", [3, 4]),
        ("t,y\n1,3\n2,4\nИтого,7\n", "line 4 .* totals", [3, 4]),
        ("y\n3\n\n4\n", "empty line 3.*write NA", [3, 4]),
        ("t,y\n1,3\n2,-999\n", r"missing = \[-999\]", [3, -999]),
    ],
)
def test_warns_of_decisions_that_could_be_wrong(read, content, message, expected):
    with pytest.warns(InputWarning, match=message):
        assert_array_equal(read(content, "y"), expected)


def test_warns_of_a_first_row_that_may_be_column_numbers(read):
    with pytest.warns(InputWarning, match="skip_rows = 1"):
        assert len(read("0,1\n3.5,4.5\n")) == 2


def test_limits(read, tmp_path):
    with pytest.raises(InputError, match="limit of 1,000,000 cells"):
        read("1,2.5\n" * 600_000)
    with (tmp_path / "big.csv").open("wb") as big:
        big.truncate(2 * files.MAX_BYTES)
    with pytest.raises(InputError, match="limit is 32 MiB"):
        read_observed(tmp_path / "big.csv")
    with pytest.raises(InputError, match="folder"):
        read_observed(tmp_path)
    with pytest.raises(InputError, match=r"no such file. Did you mean 'data\.csv'"):
        read_observed(tmp_path / "Data.cvs")


@QUICK
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=2, max_size=5),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
)
def test_any_table_is_read_back_exactly(read, rows, style):
    rows = [*rows, (0.5, 0.5)]
    lines = [style[0].join(repr(v).replace(".", style[1]) for v in row) for row in rows]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        assert_array_equal(read("\n".join([f"a{style[0]}b", *lines])), rows)


PIECES = [*'0123.,;\t \n\n\n"#-e|(', "a", "NA", "kg", "Total", "2024-01-31", "[[", '{"', "\xff"]


@settings(QUICK, max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=30), st.sampled_from([None, "a", 2]))
def test_nothing_but_its_own_error(read, pieces, columns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            values = read("".join(pieces).encode("latin-1"), columns)
        except InputError:
            return
    assert np.isfinite(values).any()
