"""What a run is (the manifest), and how it stands (the status)."""

import functools
import json
import platform
from collections.abc import Callable, Collection
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, timezone
from importlib import metadata
from pathlib import Path
from typing import Any

from subsim_ray._version import __version__
from subsim_ray.method.machine import Limits
from subsim_ray.model.errors import InputError, RunFolderError
from subsim_ray.model.problem import Problem
from subsim_ray.store.changes import Change, changes, override_for
from subsim_ray.store.description import Description
from subsim_ray.store.files import from_json, write_json

FORMAT = 3
MANIFEST = "manifest.json"
STATUS = "status.json"
# Settings in which a calibration check of format 1 keeps digests of code.
_FORMAT1_DIGESTS = {
    "comparison": Change("summary, distance or noise", allowed_as="summary"),
    "data_from": Change("data_from", allowed_as="simulator"),
}
# These are as they were in runs that do not record them.
_ADDED_SETTINGS = {"parallel": 1, "looks_elsewhere": False}
# These stops rest on `max_time`, `stable` and `last_level`, which no folder records.
_NEVER_FINAL = ("time", "stable", "threshold")


def now() -> str:
    return datetime.now(timezone.utc).isoformat(timespec="seconds")


@functools.cache
def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "scipy", "ray")}
    return {"subsim_ray": __version__, "python": platform.python_version(), **packages}


@dataclass(frozen=True)
class Manifest:
    """What stays the same from the start of a run to its end."""

    method: str
    settings: dict[str, Any]
    problem: Description
    created: str = field(default_factory=now)
    versions: dict[str, str] = field(default_factory=versions)
    simulator_changes: list[str] = field(default_factory=list)
    """When the user went on with a changed simulator."""
    changes: list[Change] = field(default_factory=list)
    """Every change that the user vouched for."""

    def setting(self, name: str, default: Any = None) -> Any:
        return self.settings.get(name, _ADDED_SETTINGS.get(name, default))

    def resumed_as(
        self,
        new: "Manifest",
        folder: Path,
        allowed: Collection[str],
        breaking: Callable[[], int],
        problem: Problem,
        *,
        reuses: bool,
    ) -> "Manifest":
        """The manifest to go on with. Raises `InputError` if `new` is another run.

        `breaking` counts the stored simulations that the new constraint rules out. `reuses` says
        whether the new run could learn from this one's simulations.
        """
        found = self._other_settings(new) + self.changes_to(new.problem, breaking, problem)
        if refused := [change for change in found if change.allowed_as not in allowed]:
            cure = "Undo the change, or choose another run folder."
            alike = not {"simulator", "summary"} & {change.part for change in refused}
            if alike and reuses:
                cure += (
                    f" A run there can learn from this one: add reuse={str(folder)!r} (--reuse)."
                )
            if override := override_for(refused):
                cure += f" If it still gives the same answers, go on with {override}."
            raise InputError(
                f"The run in {folder} cannot be resumed, since it differs in: "
                f"{'; '.join(map(str, refused))}. {cure}"
            )
        current = self.problem.code_version == new.problem.code_version
        if not found and current and self.problem.code is not None:
            return self.shown_as(new.problem)
        moments = [now()] * any(change.part == "simulator" for change in found)
        return replace(
            self,
            problem=new.problem,
            simulator_changes=[*self.simulator_changes, *moments],
            changes=[*self.changes, *(change.vouched_for(now()) for change in found)],
        )

    def shown_as(self, problem: Description) -> "Manifest":
        """With the labels, units and files of the same problem as it is stated now."""
        return replace(self, problem=replace(self.problem, shown=problem.shown))

    def changes_to(
        self, new: Description, breaking: Callable[[], int], problem: Problem
    ) -> list[Change]:
        """How `problem`, described by `new`, differs from the run's or from its simulations."""
        found = {change.part: change for change in changes(self.problem, new, problem)}
        if all(change.allowed_as for change in found.values()):  # Or the parameters may be others.
            known = [change.breaking for change in self.changes if change.part == "constraint"]
            count = breaking()
            if "constraint" in found or count > (known[-1] if known else 0):
                change = found.get("constraint", Change("constraint", (), "constraint"))
                found["constraint"] = replace(change, breaking=count)
        return list(found.values())

    def change_warnings(self) -> list[str]:
        """What a result has to say of the changes that were let pass."""
        # Format 1 kept only the times.
        untold = len(self.simulator_changes) > sum(c.part == "simulator" for c in self.changes)
        found = [Change("simulator", when=self.simulator_changes[0])] if untold else []
        found += [change for change in self.changes if change.recheck != "agreed"]
        return list(dict.fromkeys(change.remark() for change in found))

    def change_notes(self) -> list[str]:
        """What it has to say of those after which stored simulations came out the same."""
        return list(dict.fromkeys(c.remark() for c in self.changes if c.recheck == "agreed"))

    def _other_settings(self, new: "Manifest") -> list[Change]:
        if self.method != new.method:
            return [Change(f"method ({self.method} there, {new.method} here)")]
        found = []
        for name, value in json.loads(json.dumps(new.settings)).items():
            if self.setting(name, value) == value:
                continue
            if name not in _FORMAT1_DIGESTS:
                found.append(Change(f"{name} ({self.setting(name)} there, {value} here)"))
            elif self.problem.code is None:
                found.append(_FORMAT1_DIGESTS[name])
        return found


@dataclass(frozen=True)
class Status:
    """How the latest attempt at a run stands."""

    state: str = "running"
    """Or "finished", "interrupted" or "error". A reader may also find it "killed"."""
    stop_reason: str | None = None
    message: str | None = None
    goal: Limits = field(default_factory=Limits)
    seconds: float = 0.0
    """Wall time over all attempts, up to `updated`."""
    retries: int = 0
    """Jobs sent again because their worker was lost, and calls that test an outage or an edit."""
    repeated: int = 0
    """Failed calls that were struck out to be made again, after an outage or on request."""
    final: bool | None = None
    """That of the `Stop` that ended it. Formats 1 and 2 do not record it."""
    stages: int | None = None
    """How many there were when it finished."""
    trusted_until: float = 0.0
    """Failures that started up to this Unix time are known not to be an outage."""
    retried_for: str | None = None
    """The latest request whose `retry_failed` was carried out."""
    updated: str = field(default_factory=now)

    @property
    def is_final(self) -> bool:
        """Whether the run has ended for good, as long as its goal stays the same."""
        return self.final is not False and self.stop_reason not in (None, *_NEVER_FINAL)


def write_manifest(folder: Path, manifest: Manifest, *, durable: bool) -> None:
    write_json(folder / MANIFEST, {"format": FORMAT, **asdict(manifest)}, durable=durable)


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        content = from_json(path.read_bytes())
        if (found := content.pop("format")) > FORMAT:
            raise RunFolderError(
                f"{folder} has format {found}, and this release reads up to {FORMAT}. "
                "Upgrade subsim_ray."
            )
        stated = content.get("changes", [])
        content["changes"] = [Change(**own | {"paths": tuple(own["paths"])}) for own in stated]
        return Manifest(**(content | {"problem": Description(**content["problem"])}))
    except (FileNotFoundError, NotADirectoryError):
        raise RunFolderError(
            f"{folder} is not a run folder: it has no {MANIFEST}. Give the folder that was the "
            "run's run_dir."
        ) from None
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise RunFolderError(
            f"{path} is unreadable, damaged or not a run's manifest ({error!r}). Restore it from "
            "a copy, or choose another run folder."
        ) from error


def write_status(folder: Path, status: Status) -> None:
    # Nothing is lost with it, so it is not worth a wait for the disk.
    write_json(folder / STATUS, asdict(status), durable=False)


def read_status(folder: Path) -> Status:
    try:
        content = from_json((folder / STATUS).read_bytes())
        return Status(**(content | {"goal": Limits(**content["goal"])}))
    except (OSError, ValueError, KeyError, TypeError):
        return Status()
