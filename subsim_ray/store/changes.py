"""How a problem differs from that of a run, and which differences the user may vouch for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from subsim_ray.identity import format2
from subsim_ray.identity.fingerprint import differing
from subsim_ray.model.checks import CHANGEABLE
from subsim_ray.model.distances import FITTED
from subsim_ray.model.problem import Problem
from subsim_ray.model.spelling import listed
from subsim_ray.store.description import Description

Recheck = Literal["due", "agreed", "differed"]


@dataclass(frozen=True)
class Change:
    """One part of a problem that is not as it was."""

    part: str
    """Such as "summary" or "prior of 'x'"."""
    paths: tuple[str, ...] = ()
    """The variables and functions that differ, where that is known."""
    allowed_as: str | None = None
    """The word of `allow_changed` that lets it pass. None if nothing does."""
    breaking: int = 0
    """How many stored simulations a constraint rules out."""
    when: str | None = None
    """When a run went on with it. None if it was only given to `load`."""
    recheck: Recheck | None = None
    """How stored simulations came out when the new code made them again. None if it made none."""

    def __str__(self) -> str:
        return f"{self.part} ({self.details})" if self.details else self.part

    @property
    def details(self) -> str:
        broken = [f"it rules out {self.breaking:,} stored simulations"] * bool(self.breaking)
        return "; ".join(filter(None, [listed(self.paths), *broken]))

    def remark(self) -> str:
        """What a result says of it: a note if the recheck agreed, and otherwise a warning."""
        details = f" What differs: {self.details}." if self.details else ""
        if self.when is None:
            return f"The {self.part} that was given is not the one that made this run.{details}"
        changed = f"The {self.part} was changed during the run"
        if self.recheck == "agreed":
            return f"{changed}. Stored simulations that were made again came out the same.{details}"
        if self.recheck == "differed":
            return (
                f"{changed}, and a stored simulation that was made again came out differently, so "
                f"the result is not that of the present code. Use a new run folder.{details}"
            )
        return f"{changed}, which mixes its versions.{details}"

    def vouched_for(self, when: str) -> "Change":
        """The change as a run records it. Those that a simulation can show are due a recheck."""
        shown = self.allowed_as in ("simulator", "summary", "distance", "noise")
        return replace(self, when=when, recheck="due" if shown else None)


def changes(old: Description, new: Description, problem: Problem | None = None) -> list[Change]:
    """The parts that differ. An older run is held to the digests that it was written with.

    `problem` is the one that `new` describes. Without it, code that keeps state may be said to
    differ from a run of format 2 although it is the same.
    """
    before, after = (d.identity | {"simulator": d.simulator} for d in (old, new))
    found = {}
    for part in dict.fromkeys([*before, *after, *(old.code or ()), *(new.code or ())]):
        differs, paths = before.get(part) != after.get(part), []
        if old.code is not None and new.code is not None:
            if part in old.code and part in new.code:
                paths = differing(old.code[part], new.code[part])
                if paths and old.code_version == 2 and problem and part in problem.code():
                    paths = format2.differing(old.code[part], problem.code()[part], old.prior)
                # The older digests of these are of what they do, which is evidence of its own.
                probed = part == "constraint" or part.startswith("prior of")
                differs = bool(paths) or (probed and differs)
            else:
                differs = differs or part in old.code or part in new.code
        if differs:
            named = tuple(path for path in paths if path != "self")
            found[part] = Change(part, named, _allowed_as(part, old, new))
    if old.names and new.names and old.names != new.names and "observed data" not in found:
        found["observed data"] = Change("observed data", ("their names",))
    same_data = (old.data, old.observed_shape, old.missing) == (
        new.data,
        new.observed_shape,
        new.missing,
    )
    if same_data and "summary" in found and "observed data" in found:
        del found["observed data"]
        paths = ["what it makes of the data", *found["summary"].paths]
        found["summary"] = Change("summary", tuple(paths), "summary")
    return list(found.values())


def _allowed_as(part: str, old: Description, new: Description) -> str | None:
    """Code may be rewritten and do the same. Data and the kind of run are no matter of trust."""
    if part.startswith("prior of"):
        has_code = any(part in (d.code or ()) for d in (old, new))
        return "prior" if has_code and old.parameters == new.parameters else None
    if part == "noise" and (old.noise is None) != (new.noise is None):
        return None
    if part == "distance" and {old.distance, new.distance} & set(FITTED):
        return None
    return "simulator" if part == "data_from" else part if part in CHANGEABLE else None


def override_for(refused: Iterable[Change]) -> str | None:
    """The option that lets all of these pass, as a keyword and as a flag, if there is one."""
    words = list(dict.fromkeys(change.allowed_as for change in refused))
    if None in words:
        return None
    if words == ["simulator"]:
        return "allow_changed_simulator=True (--allow-changed-simulator)"
    return f"allow_changed={words!r} (--allow-changed {','.join(map(str, words))})".replace(
        "'", '"'
    )
