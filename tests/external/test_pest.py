import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subsim_ray.external import Pest
from subsim_ray.external.pest import parse_pest_template
from subsim_ray.external.pest_instructions import parse_instructions
from subsim_ray.identity.format1 import digest
from subsim_ray.model.errors import InputError, InputWarning, SimulationFailed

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
        ("l1 @FLUX@ !a!", "marker 'FLUX' is missing on line 1"),
        ("l1 !dum! @FLOW@ !a!", "marker 'FLOW' is missing on line 1"),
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


def read_bytes(instructions, output, dialect=None):
    return parse_instructions(b"pif ~\n" + instructions, "a.ins", "out", dialect).read(output)


@pytest.mark.parametrize(
    ("instructions", "output", "expected"),
    [
        (b"l1 ~x~ !a! ~E~ !b!", b"x 7.25E+02 E 1.5E+01", [725, 15]),
        (b"l1 !a! ~5~ !b!", b"3.55 5 8", [3.55, 8]),
        (b"l1 !a! ~-~ !b!", b"-1.5E-03-2.5", [-1.5e-3, 2.5]),
        (b"l1 !dum! ~-~ !a!", b"1E-3 - 4", [4]),
        (b"l1 [a]7:10", "°C°:-1.5 9".encode(), [-1.5]),
        (b"~\xb0~ !a!", b"\xb5 1\n\xb0 2\n", [2]),
        ("~°~ !a!".encode(), "µ 1\n° 2\n".encode("utf-16"), [2]),
        (b"l1 !a! [b]6:6", b"\xef\xbb\xbf1 2", [1, 2]),
        (b"l2 !a!\r\r\nl1 !b!\r\n\x1a", b"10%\r50%\r\r\n2\r\r\n3\x1a", [2, 3]),
        (b"l1 [a]9:11 t16 !b!", b"p\t1.5\t2.5", [1.5, 2.5]),
        (b"l1 [a]3:5", b"p\t1.5\t2.5", [1.5]),
        (b"~a\tb~ !a!", b"a\tb 4", [4]),
        (b"l1 (a)3:6", b"p-1.5", "not a number"),
        (b"l1 (a)4:6", b"p -1.5", [-1.5]),
        (b"l1 (a)3:6", b"p=1.5", [1.5]),
        (b"l2 ~K~ !a!", b"K 1\nx\nK 3\nK 4\n", [4]),
        (b"l1 !a! ~E~", b"4.5E+06E", "two places"),
    ],
)
def test_what_either_program_reads(instructions, output, expected):
    if isinstance(expected, str):
        with pytest.raises(SimulationFailed, match=expected):
            read_bytes(instructions, output)
    else:
        assert read_bytes(instructions, output).tolist() == expected


@pytest.mark.parametrize(
    ("instructions", "output", "classic", "newer"),
    [
        (b"l1 [a]9:11", b"p\t1.5\t7\t2.5", 1.5, 2.5),
        (b"l1 !dum! ~:~ !a!", b"12:30 depth: 4.5", 30, 4.5),
    ],
)
def test_where_the_programs_differ_the_user_must_choose(instructions, output, classic, newer):
    with pytest.raises(InputError, match="dialect"):
        read_bytes(instructions, output)
    assert read_bytes(instructions, output, "pest") == classic
    assert read_bytes(instructions, output, "pest++") == newer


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


def test_windows_paths_scales_and_two_instruction_files(here, rng):
    (here / "model/in").mkdir(parents=True)
    (here / "model/in/k.dat").write_text("5\n5\n")
    (here / "model/k.tpl").write_text("ptf ~\n~k      ~\n~h      ~\n")
    (here / "a.ins").write_text("pif ~\nl1 !A!\n")
    (here / "b.ins").write_text("pif ~\nl2 !b!\n")

    def model(target=r"in\k.dat", **options):
        files = {target: r"model\k.tpl"}, {r".\in\out": ["b.ins", "a.ins"]}
        return Pest(["cp", "in/k.dat", "in/out"], *files, files={".": "model"}, **options)

    scaled = model(scale={"K": -2}, offset={"k": 1, "h": 10})
    assert scaled.output_names == ("b", "a")
    assert scaled({"k": 3.0, "h": 0.5}, rng).tolist() == [10.5, -5]
    assert len({digest(m) for m in (scaled, model(), model(dialect="pest"))}) == 3
    with pytest.raises(InputError, match="names 'q'"):
        model(scale={"q": 2}).preflight({"k": 3.0, "h": 0.5})
    with pytest.warns(InputWarning, match="one on Windows"):
        model(r"IN\K.DAT")
    with pytest.raises(InputError, match="inside the scratch folder"):
        model(r"C:\model\k.dat")
