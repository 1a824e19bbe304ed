"""Durations as people write them."""

import math
import re

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_PART = r"(\d+(?:\.\d+)?) ?(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:ours?)?|d(?:ays?)?) ?"


def parse_duration(value: object) -> float:
    """Seconds, from a number of them or from text such as "90 min", "1h30m" or "12:00:00"."""
    text = str(value).strip().lower()
    seconds = math.nan
    if re.fullmatch(r"\d+(\.\d*)?(e[-+]?\d+)?", text):
        seconds = float(text)
    elif re.fullmatch(f"({_PART})+", text):
        seconds = sum(float(count) * _SECONDS[unit[0]] for count, unit in re.findall(_PART, text))
    elif clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):  # as Slurm writes it
        days, hours, minutes, rest = (float(part or 0) for part in clock.groups())
        seconds = ((days * 24 + hours) * 60 + minutes) * 60 + rest
    if not 0 < seconds < math.inf:
        raise ValueError(f'Give seconds, or a time such as "90 min" or "12:00:00", not {value!r}')
    return seconds
