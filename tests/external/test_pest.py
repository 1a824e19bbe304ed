import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subsim_ray.external import Pest
from subsim_ray.external.pest import parse_pest_template
from subsim_ray.external.pest_instructions import parse_instructions
from subsim_ray.model.errors import InputError, SimulationFailed

OUTPUT = b"""\
 TIME 1 HEAD 0.5
 TIME 2 FLOW 1.5D+01, 7
  A  12345.6723456.78   9.25
 X=3.5;Y=4.5 ****
"""


def read(instructions):
    return parse_instructions(b"pif @\n" + instructions.encode(), "a.ins", "out").read(OUTPUT)


@pytest.mark.parametrize(
    ("instructions", "expected"),
    [
        ("l1 w w !a! w w !b!", [1, 0.5]),
        ("@TIME@ @FLOW@ !a! !b!", [15, 7]),
        ("@TIME@\n@TIME@ !a!", [2]),
        ("L2 !dum! !dum! !DUM! !a!", [15]),
        ("l3 [a]6:13 [b]14:21 (c)22:26", [12345.67, 23456.78, 9.25]),
        ("l3 (a)27:30", [9.25]),
        ("l3 t21 !a!", [9.25]),
        ("@X=@ !a! @;@\n\n& @=@ !b!", [3.5, 4.5]),
        ("l1 l1 @ FLOW @ !a!\r\n", [15]),
    ],
)
def test_instructions(instructions, expected):
    assert read(instructions).tolist() == expected


@pytest.mark.parametrize(
    ("instructions", "message"),
    [
        ("l5 !a!", "ends at line 4"),
        ("@time@ !a!", "no further line"),
        ("l1 @FLOW@ !a!", "marker 'FLOW' is missing on line 1"),
        ("l1 !a!", "'TIME' is not a number, for a"),
        ("l4 w w !a!", "asterisks"),
        ("l3 (a)22:24", "nothing for a"),
        ("l3 [a]40:50", "not a number"),
        ("l1 w w w w w", "no further field"),
    ],
)
def test_output_that_does_not_follow_the_instructions(instructions, message):
    with pytest.raises(SimulationFailed, match=message):
        read(instructions)


@pytest.mark.parametrize("instructions", ["!a!", "l0", "l1 [a]5:2", "l1 @x", "l1 x", "l1 !a"])
def test_bad_instructions(instructions):
    with pytest.raises(InputError, match="line 2"):
        read(instructions)


@pytest.mark.parametrize("text", [b"~a~", b"ptf a\n", b"ptf ~\n~a", b"ptf ~\n~a b~", b"ptf ~\n~~"])
def test_bad_templates(text):
    with pytest.raises(InputError, match=r"a\.tpl, line"):
        parse_pest_template(text, "a.tpl")


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.lists(st.sampled_from([*"@@ w&\n", "l1 ", "t3 ", "!a! ", "[b]2:9 ", "(c)1:4 ", "TIME"])))
def test_any_instructions_give_values_or_one_of_our_errors(parts):
    try:
        assert read("".join(parts)).dtype == float
    except (InputError, SimulationFailed):
        return


def test_fields_keep_their_width_and_copies_agree(here, rng):
    (here / "a.tpl").write_bytes(b"PTF ~\r\n\xb5~ YOUNG        ~, 0.3\r\n~n  ~~k[1] ~|")
    (here / "b.tpl").write_text("jtf $\n$young   $\n")
    (here / "b.ins").write_text("pif @\nl1 !Copy!\n")
    (here / "a.ins").write_text("pif @\nl2 [n]1:5 [k]6:12\n")
    files = {"a": "a.tpl", "b": "b.tpl"}, {"a": "a.ins", "b": "b.ins"}
    model = Pest(["true"], *files, observations=["COPY", "k"])
    params = {"young": 2.123456789e11, "n": 7, "k": [0, 1 / 3]}
    assert model.fill(params, rng).files == {
        "a": b"\xb5      2.12346e11, 0.3\r\n    7.333333|",
        "b": b"2.12346e11\n",
    }
    assert model(params, rng).tolist() == [2.12346e11, 0.333333]
    with pytest.raises(InputError, match=r"Unused parameter: k\[0\]"):
        model.preflight(params, ())
    with pytest.raises(InputError, match="No instruction reads h9"):
        Pest(["true"], *files, observations=["h9"])
    with pytest.raises(InputError, match="twice"):
        Pest(["true"], files[0], {"a": "a.ins", "b": "a.ins"})
