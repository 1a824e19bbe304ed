"""From PEST's control files to studies."""

import csv
import io

import numpy as np
import pytest
import tomli
from hypothesis import given, settings
from hypothesis import strategies as st

from subsim_ray.model.errors import InputError
from subsim_ray.study.pest.writing import convert
from subsim_ray.study.simulator import SimulatorSpec

CONTROL = """\
pcf
* control data
restart estimation
4 3 1 0 1
1 1 single point
* parameter data
kv tied factor 0.5 .1 10 k 1.0 0.0 1
K  LOG factor 5.0 1.0D-1 1e2 k 1.0 0.0 1  # from a pumping test
n  fixed factor 0.25 0 1 k 2.0 0.0 1
h  none relative 0 -2 2 k 1.0 100.0 1
kv k
* observation groups
heads
* observation data
B 7.0 4.0 heads
c 1e30 0.0 heads
a -3.5 0.5 heads
* model command line
cp m.in m.out
* model input/output
m.tpl m.in
m.ins m.out
"""
PRIORS = [
    {"name": "k", "distribution": "loguniform", "low": "0.1", "high": "100.0", "group": "k"},
    {"name": "n", "value": "0.25", "group": "k"},
    {"name": "h", "distribution": "uniform", "low": "-2.0", "high": "2.0", "group": "k"},
    {"name": "kv", "tied": "k", "scale": "0.1", "group": "k"},
]
DATA = [
    {"name": "b", "value": "7.0", "sd": "0.25", "group": "heads"},
    {"name": "a", "value": "-3.5", "sd": "2.0", "group": "heads"},
]
PARAMS = {"k": 3.0, "n": 0.25, "h": 1.0}


def lay_out(folder):
    folder.mkdir(exist_ok=True)
    (folder / "m.tpl").write_text("ptf ~\n~k     ~ ~n     ~ ~h     ~\n")
    (folder / "m.ins").write_text("pif ~\nl1 !a! !b! !c!\n")
    return folder


@pytest.fixture
def home(tmp_path):
    return lay_out(tmp_path / "pest case")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return lay_out(tmp_path_factory.mktemp("case"))


def converted(home, text=CONTROL, folder=None):
    (home / "case.pst").write_bytes(text.encode() if isinstance(text, str) else text)
    return convert(home / "case.pst", folder or home)


def rows(conversion, name):
    found = csv.DictReader(io.StringIO(conversion.files[f"study-{name}.csv"].decode()))
    return [{key: cell for key, cell in row.items() if cell} for row in found]


def simulator_table(conversion):
    return tomli.loads(conversion.files["study.toml"].decode())["simulator"]


def outputs(conversion, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in conversion.files.items():
        (folder / name).write_bytes(data)
    simulator = SimulatorSpec.model_validate(simulator_table(conversion)).build(folder)
    return simulator(PARAMS, np.random.default_rng(0)).tolist()


def test_bounds_ties_and_weights(home):
    conversion = converted(home)
    assert (rows(conversion, "priors"), rows(conversion, "data")) == (PRIORS, DATA)
    assert simulator_table(conversion)["pest"] == ["cp", "m.in", "m.out"]
    assert outputs(conversion, home) == [3, 0.5, 101]
    assert len(conversion.notes) == 1


def test_external_tables(home):
    (home / "Tables").mkdir()
    (home / "Tables/par 1.csv").write_text(
        "Name,Transform,Value,Lower_Bound,Upper_Bound,Group,partied,zone\n"
        "kv,tied,0.5,.1,10,k,K,1\nk,log,5,0.1,100,k,,2\n"
    )
    (home / "par2.dat").write_text(
        "parnme partrans parval1 parlbnd parubnd pargp scale offset\n"
        "n fixed 0.25 0 1 k 2 NA\nh none 0 -2 2 k NA 100\n"
    )
    (home / "obs.csv").write_text(
        "obsnme,obsval,weight,obgnme,standard_deviation,value,less_than\n"
        "b,7,9,heads,0.25,1,\nc,0,1,heads,,1,5\na,-3.5,0.5,heads,,1,\n"
    )
    conversion = converted(
        home,
        "~ a comment\npcf version=2\n* control data keyword ~ more\nparcov p.unc ~ why\n"
        "* parameter data external\n'tables\\par 1.csv'\npar2.dat sep w missing_values na\n"
        "* observation data external\nobs.csv\n* model command line\ncp m.in m.out\n"
        "* model input\nm.tpl m.in\n* model output\nm.ins m.out\n",
    )
    assert (rows(conversion, "priors"), rows(conversion, "data")) == (PRIORS, DATA)
    assert outputs(conversion, home) == [3, 0.5, 101]
    for words in ("c, which are inequalities", "weights of b", "parcov"):
        assert words in " ".join(conversion.notes)


@pytest.mark.parametrize("place", [".", "new/study", "../elsewhere"])
def test_a_model_in_another_folder_with_several_commands(home, place):
    model = home.parent / "Model"
    model.mkdir()
    (model / "M.in").write_text("0 0 0")
    (home / "step").write_text("cat ../Model/M.in\n")
    (home / "step").chmod(0o755)
    (home / "case.jco").write_text("large")
    text = CONTROL.replace("m.tpl m.in", r"M.TPL ..\model\m.IN")
    text = text.replace("cp m.in m.out", 'step > ..\\model\\mid\ncp "..\\model\\mid" m.out')
    conversion = converted(home, text, home / place)
    assert outputs(conversion, home / place) == [3, 0.5, 101]
    assert set(simulator_table(conversion)["files"]) == {"pest case/step", "Model"}
    # A second study does not send the first.
    again = simulator_table(converted(home, text, home / "second"))
    assert set(again["files"]) == {"pest case/step", "Model"}


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"m.ins m.out": "m.ins m.out\n* prior information\np 1 * h\n& = 0 1 g"}, "(1 equation)"),
        ({"m.ins m.out": "m.ins m.out\n++ a(1) tie_by_group(true)"}, "tie_by_group"),
        ({"m.ins m.out": "m.ins m.out\n++ies_par_en(prior.jcb)"}, "ensemble prior.jcb"),
        ({"m.ins m.out": "m.ins m.out\n* predictive analysis\n1"}, "* predictive analysis"),
        ({"estimation": "regularisation", "4.0 heads": "4.0 regul_k"}, "b, which are regular"),
        ({"4.0 heads": "4.0 less_than_q"}, "b, which are inequalities"),
        ({"\nheads\n": "\nheads cov.mat\n"}, "covariance files of the groups heads"),
        ({"1.0D-1": "1e-10"}, "bounds of k are very wide"),
        ({"4 3 1": "4 5 1"}, "NOBS is 5"),
        ({"cp m.in m.out": "model.bat"}, "model.bat is for Windows"),
        ({"100.0 1": "100.0 2", "cp m.in m.out": "true\nfalse"}, "DERCOM"),
    ],
)
def test_what_is_left_behind_is_listed(home, changes, note):
    text = CONTROL
    for old, new in changes.items():
        text = text.replace(old, new)
    conversion = converted(home, text)
    assert note in " ".join(conversion.notes)
    assert "study-model.sh" not in conversion.files


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pcf", "ptf ~", "not a PEST control file"),
        ("LOG", "ln", "line 8: partrans"),
        ("1.0D-1", "0", "line 8: .*above 0"),
        ("-2 2", "2 -2", "line 10: .*in order"),
        ("kv k\n", "", "line 7: .*needs a parent"),
        ("kv k\n", "kv h\n", "initial value is not 0"),
        ("kv k\n", "n k\n", "line 11: n is no tied"),
        ("c 1e30", "A 1e30", "line 17: a is listed twice"),
        ("7.0 4.0", "7,0 4,0", "line 15: .*decimal point"),
        ("7.0 4.0", "7 000.0 4.0", "line 15: .*two numbers"),
        ("4.0 heads", "-4.0 heads", "negative"),
        ("B 7.0", "=cmd|x 7.0", "spreadsheet"),
        ("m.tpl m.in", r"m.tpl C:\m.in", "absolute"),
        ("m.tpl m.in", "x.tpl m.in", "line 21: there is no file x.tpl"),
        ("1 1 single", "2 1 single", "NTPLFLE"),
        ("* model command line\n", "", "command line' is missing"),
    ],
)
def test_faults_name_their_line(home, old, new, message):
    with pytest.raises(InputError, match=message):
        converted(home, CONTROL.replace(old, new))


_SEEDED = settings(derandomize=True, deadline=None, max_examples=60, database=None)


@_SEEDED
@given(
    st.permutations(range(6, 10)),
    st.permutations(range(14, 17)),
    st.sampled_from(["\n", "\r\n", "\r\r\n", " \n\n", "\n# remark\n", "\n++ option(1)\n"]),
    st.sampled_from([" ", "\t", "   "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_order_and_spelling_change_nothing(shared, parameters, data, end, blank, encoding, upper):
    lines = CONTROL.splitlines()
    order = [*range(6), *parameters, *range(10, 14), *data, *range(17, len(lines))]
    text = end.join(lines[index].replace(" ", blank) for index in order)
    conversion = converted(shared, (text.upper() if upper else text).encode(encoding))
    for name, expected in (("priors", PRIORS), ("data", DATA)):
        assert sorted(rows(conversion, name), key=str) == sorted(expected, key=str)
    assert simulator_table(conversion)["templates"] == {"M.IN" if upper else "m.in": "m.tpl"}


@settings(_SEEDED, max_examples=200)
@given(
    st.integers(0, len(CONTROL)),
    st.integers(0, 12),
    st.lists(
        st.sampled_from([*"\n\"'*#\\/\0\x7f 0é", "..", "1e999", "1e-320", "tied", "external"])
    ),
)
def test_any_damage_gives_a_study_or_an_input_error(shared, start, length, pieces):
    try:
        conversion = converted(
            shared, CONTROL[:start] + "".join(pieces) + CONTROL[start + length :]
        )
    except InputError:
        return
    assert simulator_table(conversion)["pest"]
