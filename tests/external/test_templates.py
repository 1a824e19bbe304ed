import math
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from subsim_ray.external import Numbers
from subsim_ray.external.digits import spell
from subsim_ray.external.templates import parse_template
from subsim_ray.external.values import Values
from subsim_ray.model.errors import InputError, InputWarning

finite = st.floats(allow_nan=False, allow_infinity=False)
quick = settings(derandomize=True, deadline=None, max_examples=300, database=None)
BRACES = ("{{", "}}")


def fill(text, delimiters=BRACES, **params):
    return parse_template(text, "deck", delimiters).text(Values(params, seed=77))


@quick
@given(finite)
@example(-1.7976931348623157e308)
@example(-2.2250738585072014e-308)
@example(5e-324)
@example(7.850000000000001e-09)
@example(1e-5)
def test_any_finite_number_survives_write_and_read(value):
    text = fill("{{x}}", x=value)
    assert "." in text and len(text) <= 20
    assert Numbers().read(text.encode())[0] == pytest.approx(value, rel=1e-12, abs=0)


@quick
@given(finite, st.integers(9, 30))
@example(1.7976931348623157e308, 10)
@example(-1.7976931348623157e308, 17)
def test_a_fixed_width_is_filled_with_digits(value, width):
    text = fill(f"{{{{x:{width}}}}}", x=value)
    assert len(text) == width and "." in text
    # Sign, point, "e", the exponent's sign and its three digits take at most seven places.
    assert float(text) == pytest.approx(value, rel=10.0 ** (8 - width), abs=0)


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (math.pi, 8, "3.141593"),
        (-1 / 3, 8, "-.333333"),
        (1.2345678901e-5, 10, "1.23457e-5"),
        (2.123456e11, 8, "2.123e11"),
        (1234567.8, 8, "1234568."),
        (9.99999999, 5, "10.00"),
    ],
)
def test_the_closest_text_is_chosen(value, width, text):
    assert float(spell(value, width, tight=True)) == float(text)


@pytest.mark.parametrize("value", [1e-100, 123456.0, 123456, math.inf, math.nan])
def test_what_cannot_fit_is_refused(value):
    with pytest.raises(InputError, match="cannot write x"):
        fill("{{x:3}}", x=value)


@pytest.mark.skipif(not shutil.which("gfortran"), reason="apt-get install gfortran")
def test_fortran_reads_fixed_fields_and_we_read_fortran(tmp_path):
    (tmp_path / "echo.f90").write_text(
        "real(8) :: x(4)\nread(*, '(4F10.3)') x\nwrite(*, '(4D13.7)') -abs(x)\nend\n"
    )
    subprocess.run(["gfortran", "echo.f90", "-o", "echo"], cwd=tmp_path, check=True)
    x = np.array([1e-5, 1234.0, 1.2345678901e-5, 1.25e-105])
    deck = fill("{{x:10}}\n", x=x).encode()
    printed = subprocess.run([tmp_path / "echo"], input=deck, capture_output=True).stdout
    assert b" " not in printed and b"-104" in printed
    np.testing.assert_allclose(Numbers().read(printed), -x, rtol=1e-5)


def test_kinds_of_placeholder():
    text = "{{a}} {{ a:.2e }} {{n}} {{n:03d}} {{v}} {{v[1]}} {{m[1, 0]}} {{seed}} {{{a}}} {b}"
    filled = fill(text, a=1e-5, n=7, v=np.array([1.0, 2.5]), m=np.array([[1, 2], [3, 4]]))
    assert filled == "1.0e-05 1.00e-05 7 007 1.0 2.5 2.5 3 77 {1.0e-05} {b}"


@pytest.mark.parametrize(
    ("pair", "text"), [(("<", ">"), "<a><a>"), (("@", "@"), "@a@@a@"), (("${", "}"), "${a}${a}")]
)
def test_other_delimiters(pair, text):
    assert fill(text + " {{a", pair, a=np.float64(2)) == "2.02.0 {{a"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"\n\n{{Young}}", r"line 3.*Did you mean 'young'"),
        (b"{{young*2}}", "no parameter"),
        (b"{{young.real}}", "no parameter"),
        (b"{{len('abc')}}", "Nothing is evaluated"),
        (b"{{young:%5.3f}}", "not a format"),
        (b"{{young:d}}", "cannot write young"),
        (b"{{young:8.3f}}", "overflows its 8 columns"),
        (b"\n{{young}", "line 2.*lacks its closing"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_template(text, "deck", BRACES).check(Values({"young": 2e11}))


def test_a_format_that_loses_the_value_warns():
    with pytest.warns(InputWarning, match=r"written as 0\.00"):
        parse_template("{{x:.2f}}", "deck", BRACES).check(Values({"x": 1e-5}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encoding_and_line_ends_are_kept(encoding, end):
    text = f"** 20 °C, µm{end}{{{{x}}}}{end}end"
    filled = parse_template(text.encode(encoding), "deck", BRACES).render(Values({"x": 1.5}))
    assert filled == text.replace("{{x}}", "1.5").encode(encoding)


@quick
@given(st.binary().filter(lambda data: b"{" not in data))
@example(b"\xff\xfe\x00\xd8")
def test_every_byte_outside_a_placeholder_is_kept(data):
    assert parse_template(data, "deck", BRACES).render(Values({})) == data


def test_text_stands_at_the_left_of_its_field():
    values = Values({"mesh": "a.inp"})
    assert (
        parse_template("{{mesh}}|{{mesh:7}}|", "t", ("{{", "}}")).text(values) == "a.inp|a.inp  |"
    )
    for field in ("{{mesh:4}}", "{{mesh:.3e}}"):
        with pytest.raises(InputError, match="is the text"):
            parse_template(field, "t", ("{{", "}}")).check(values)
