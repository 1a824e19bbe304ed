"""Write numbers so that solvers read them right."""

import math

DEFAULT_WIDTH = 20
"""CalculiX, for one, reads only this many characters of a number and says nothing."""


def spell(value: float | int, width: int = DEFAULT_WIDTH, *, tight: bool = False) -> str:
    """The text of at most `width` characters that reads back closest to `value`.

    A real number always has a decimal point, without which Fortran's F format rescales it.
    With `tight`, the zero before the point may make way for one more digit.

    Raises ValueError if the value is not finite or cannot fit.
    """
    if isinstance(value, int):
        if len(str(value)) > width:
            raise ValueError(f"{value} does not fit in {width} characters")
        return str(value)
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    exact = repr(value)
    if "." not in exact:
        exact = exact.replace("e", ".0e")
    if len(exact) <= width:
        return exact
    texts = [_scientific(value, width), _fixed(value, width, drop_zero=False)]
    if tight:
        texts.append(_fixed(value, width, drop_zero=True))
    # Rounding must neither overflow nor turn a small number into zero.
    usable = [text for text in texts if text and 0 < abs(float(text)) < math.inf]
    if not usable:
        raise ValueError(f"{value!r} does not fit in {width} characters")
    return min(usable, key=lambda text: abs(float(text) - value))


def _scientific(value: float, width: int) -> str | None:
    for decimals in range(min(width - 4, 16), -1, -1):
        mantissa, _, exponent = f"{value:#.{decimals}e}".partition("e")
        text = f"{mantissa}e{int(exponent)}"
        if math.isinf(float(text)):  # Beside the largest float, round towards zero.
            text = f"{value:.16e}"[: len(mantissa)] + "e308"
        if len(text) <= width:
            return text
    return None


def _fixed(value: float, width: int, drop_zero: bool) -> str | None:
    for decimals in range(width - 1, -1, -1):
        text = f"{value:#.{decimals}f}"
        if drop_zero and decimals and text.lstrip("-").startswith("0."):
            text = text.replace("0.", ".", 1)
        if len(text) <= width:
            return text
    return None
