"""Names in messages: a few of many, and suggestions for misspelt ones."""

import difflib
from collections.abc import Collection, Iterable


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A question that offers the nearest of `choices`, and a space; or nothing if none is near."""
    known = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word[:100].casefold(), known, n=1)
    return f"Did you mean '{known[near[0]]}'? " if near else ""


def listed(names: Collection[str], most: int = 5, total: int | None = None) -> str:
    """The first few of some names. `total` is their number, if not all of them are given."""
    more = (len(names) if total is None else total) - most
    return ", ".join(list(names)[:most]) + f" and {more:,} more" * (more > 0)
