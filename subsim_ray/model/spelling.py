"""Suggestions for misspelt names."""

import difflib
from collections.abc import Iterable


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A question that offers the nearest of `choices`, and a space; or nothing if none is near."""
    known = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word[:100].casefold(), known, n=1)
    return f"Did you mean '{known[near[0]]}'? " if near else ""
