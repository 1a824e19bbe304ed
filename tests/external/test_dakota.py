import json

import numpy as np
import pytest

from subsim_ray.external import Dakota
from subsim_ray.external.dakota import Results
from subsim_ray.model.errors import InputError, SimulationFailed

STANDARD = """\
                                          2 variables
                      2.000000000000000e+01 R
                                          3 n
                                          1 functions
                                          1 ASV_1:peak
                                          1 derivative_variables
                                          1 DVV_1:R
                                          1 analysis_components
                                   mesh.exo AC_1:driver
                           {seed:>16} eval_id
                                          0 metadata
"""
APREPRO = """\
                    {{ DAKOTA_VARS     =                      2 }}
                    {{ R               =  2.000000000000000e+01 }}
                    {{ n               =                      3 }}
                    {{ DAKOTA_FNS      =                      1 }}
                    {{ ASV_1:peak      =                      1 }}
                    {{ DAKOTA_DER_VARS =                      1 }}
                    {{ DVV_1:R         =                      1 }}
                    {{ DAKOTA_AN_COMPS =                      1 }}
                    {{ AC_1:driver     =             "mesh.exo" }}
                    {{ DAKOTA_EVAL_ID  = {seed:>22} }}
                    {{ DAKOTA_METADATA =                      0 }}
"""


@pytest.mark.parametrize(("form", "layout"), [("standard", STANDARD), ("aprepro", APREPRO)])
def test_the_parameters_file(rng, form, layout):
    driver = Dakota(["driver", "{{seed}}"], ["peak"], format=form, components=["mesh.exo"])
    filled = driver.fill({"R": 20.0, "n": 3}, rng)
    assert filled.argv[2:] == ["params.in", "results.out"]
    assert filled.files["params.in"].decode() == layout.format(seed=filled.argv[1])


def test_the_json_file_and_text_variables(rng):
    params = {"mesh": "fine mesh.inp", "R": 0.1 + 0.2, "n": 3}
    files = {
        form: Dakota(["true"], ["peak"], format=form).fill(params, rng).files["params.in"]
        for form in ("standard", "aprepro", "json")
    }
    assert b" fine mesh.inp mesh\n" in files["standard"]
    assert b' "fine mesh.inp" }\n' in files["aprepro"]
    document = json.loads(files["json"])
    assert {entry["label"]: entry["value"] for entry in document["variables"]} == params
    assert document["responses"] == [{"label": "peak", "active_set": 1}]
    assert document["derivative_variables"] == [2]
    with pytest.raises(InputError, match="one line"):
        Dakota(["true"], 1).preflight({"mesh": "a\nb"})


def test_only_names_of_the_users_own_are_offered_for_matching():
    assert Dakota(["true"], ["b", "a"]).output_names == ("b", "a")
    assert Dakota(["true"], 2).output_names is None


def test_chosen_variables_vectors_and_a_seed(rng):
    params = {"sigma": 1.0, "x": np.ones(2)}
    driver = Dakota(["true"], 1, variables=["x"], seed_name="seed")
    lines = driver.fill(params, rng).files["params.in"].decode().splitlines()
    assert [line.split()[1] for line in lines[:4]] == ["variables", "x_1", "x_2", "seed"]
    driver.preflight(params, {"sigma"})
    with pytest.raises(InputError, match="Unused parameter: sigma"):
        driver.preflight(params, ())


def test_a_driver_finds_its_names_and_its_helpers(script, here, rng):
    script("awk '$2 == \"x\" {print 2 * $1}' $1", "helper")
    # Old drivers often have no #! line.
    (here / "driver").write_text('helper "$DAKOTA_PARAMETERS_FILE" > "${1#-o}"; [ $# = 1 ]')
    (here / "driver").chmod(0o755)
    driver = Dakota(["driver", "-o{RESULTS}"], 1, verbatim=True, files=["helper"], results_file="r")
    assert driver({"x": 1.5}, rng) == [3]


@pytest.mark.parametrize(
    ("text", "labeled", "expected"),
    [
        ("1.5 2", False, [1.5, 2]),
        ("1.0D+03 other\n1.234-105 2nd", False, [1e3, 1.234e-105]),
        ("1 a 2 b [ 0.1 0.2 ] [[ 1 ]]", False, [1, 2]),
        ("2 2nd\n1 a", True, [1, 2]),
        ("  FAILED: mesh", False, "reported 'FAILED: mesh'"),
        ("1 a", False, "1 values for 2"),
        ("1 2 3", False, "3 values for 2"),
        ("1 ***** 2", False, "asterisks"),
        ("1 a b 2", False, "not a number"),
        ("1 a 2", True, "labels"),
        ("2 2nd\n1 a", False, [1, 2]),
        ("2 2nd\n1", False, "labels"),
        ("1 1st_mode 2 3D", False, [1, 2]),
        ("1 2,5 3", False, "not a number"),
        ('{"functions": {"2nd": "2.5", "more": 0, "a": 1}, "fail": false}', False, [1, 2.5]),
        ('{"functions": {"a": 1, "2nd": 2}, "fail": "true"}', False, "reported a failure"),
        ('{"fail": true}', False, "reported a failure"),
        ('{"functions": {"a": 1}}', False, "without .*2nd"),
        ('{"functions": {"a": 1, "2nd": true}}', False, "not a number"),
        ('{"functions": {"a": 1', False, "not JSON"),
    ],
)
def test_the_results_file(text, labeled, expected):
    reader = Results("out", responses=("a", "2nd"), labeled=labeled)
    if isinstance(expected, str):
        with pytest.raises(SimulationFailed, match=expected):
            reader.read(text.encode())
    else:
        assert reader.read(text.encode()).tolist() == expected
