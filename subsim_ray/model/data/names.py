"""The one rule for names: where both sides have them, values are matched by name, or refused."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import listed

_SHOWN = 8


@dataclass(frozen=True, eq=False)
class Names:
    """The names along one axis: keys, labels or headings. A `range` only numbers the places."""

    labels: Sequence[Any]
    loose: bool = False
    """Whether they may never have been meant as names, such as a file's headings.

    They then count only if the other side has one of them.
    """

    @property
    def are_text(self) -> bool:
        return all(isinstance(label, str | tuple) for label in self.labels)

    @property
    def are_whole(self) -> bool:
        return all(isinstance(label, numbers.Integral) for label in self.labels)


@dataclass(frozen=True, eq=False)
class Labelled:
    """An array with names: a data file's table, or the output of a simulator with `output_names`.

    The user's functions get only its values. A vector may have the name of its one column.
    """

    values: NDArray[Any]
    rows: Names | None = None
    columns: Names | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.values, dtype=dtype)

    def fingerprint(self) -> Any:
        return self.values, [names and list(names.labels) for names in (self.rows, self.columns)]


def find(wanted: Names | None, offered: Names | None, owner: str) -> list[int | None] | None:
    """The place in `offered` of each of the data's names. None if only positions can count.

    The same spelling wins. Otherwise case, outer blanks and a number's last digits do not matter.
    `owner` says whose names are offered, for messages.
    """
    if wanted is None or offered is None:
        return None
    ours, theirs = wanted.labels, offered.labels
    if len(ours) == len(theirs) and _are_same(ours, theirs):
        return list(range(len(ours)))
    if isinstance(ours, range) or isinstance(theirs, range):
        if len(ours) == len(theirs) and set(ours) == set(theirs):
            raise InputError(
                f"{owner} and the data are both numbered from 0, in different orders. To match "
                "them by these numbers, call sort_index() on the table that is out of order; to "
                "match them by position, reset_index(drop=True)."
            )
        return None
    exact: dict[Hashable, list[int]] = {}
    alike: dict[Hashable, list[int]] = {}
    for place, label in enumerate(theirs):
        exact.setdefault(label, []).append(place)
        alike.setdefault(_plain(label), []).append(place)
    taken = set(ours)
    found: list[int | None] = []
    for label in ours:
        own = exact.get(label) or [
            p for p in alike.get(_plain(label), ()) if theirs[p] not in taken
        ]
        if len(own) > 1:
            raise InputError(f"{owner} has {label!r} more than once. Give each its own name.")
        found.append(own[0] if own else None)
    return None if wanted.loose and set(found) == {None} else found


def places(wanted: Names | None, offered: Names | None, owner: str) -> list[int] | None:
    """As `find`, but it refuses if a name of the data's is not there."""
    if (found := find(wanted, offered, owner)) is None:
        return None
    assert wanted is not None and offered is not None
    if lacking := [label for label, p in zip(wanted.labels, found, strict=True) if p is None]:
        spare = [offered.labels[place] for place in others(found, len(offered.labels))]
        instead = f", and has {_listed(spare)}, which they lack" if spare else ""
        raise InputError(
            f"{owner} lacks {_listed(lacking)}, which the data have{instead}. Values are matched "
            "by name: give both the same names, or take those values out of the data."
        )
    return [place for place in found if place is not None]


def others(found: Sequence[int | None], count: int) -> list[int]:
    """The places below `count` that are not among those `found`."""
    return sorted(set(range(count)).difference(found))


def _are_same(ours: Any, theirs: Any) -> bool:
    if hasattr(ours, "equals") and hasattr(theirs, "equals"):  # Far quicker for a long index.
        return bool(ours.equals(theirs))
    return list(ours) == list(theirs)


def _plain(label: Any) -> str:
    """Times such as 0.3 and 3 × 0.1 are one, and so are 3 and a file's "3"."""
    text = f"{label:.12g}" if isinstance(label, float) else str(label)
    return text.strip().removesuffix(" 00:00:00").casefold()


def _listed(labels: Sequence[Any]) -> str:
    shown = [repr(label) if isinstance(label, str) else str(label) for label in labels[:_SHOWN]]
    return listed(shown, _SHOWN, len(labels))
