"""What a run is (the manifest), and how it stands (the status)."""

import functools
import json
import platform
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, timezone
from importlib import metadata
from pathlib import Path
from typing import Any

from subsim_ray._version import __version__
from subsim_ray.method.machine import Limits
from subsim_ray.model.description import Description
from subsim_ray.model.errors import InputError, RunFolderError
from subsim_ray.store.files import from_json, write_json

FORMAT = 2
MANIFEST = "manifest.json"
STATUS = "status.json"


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

    def resumed_as(self, new: "Manifest", folder: Path, *, allow_changed: bool) -> "Manifest":
        """The manifest to go on with. Raises `InputError` if `new` is another run."""
        differences = self.problem.differences(new.problem)
        if self.method != new.method:
            differences.append(f"method ({self.method} there, {new.method} here)")
        else:
            differences += [
                f"{name} ({self.settings[name]} there, {value} here)"
                for name, value in json.loads(json.dumps(new.settings)).items()
                if self.settings.get(name, value) != value
            ]
        if differences:
            raise InputError(
                f"The run in {folder} cannot be resumed, since it differs in: "
                f"{'; '.join(differences)}. Undo the change, or choose another run folder."
            )
        if self.problem.simulator == new.problem.simulator:
            return self
        if not allow_changed:
            raise InputError(
                f"The simulator (its code, constants, templates or files) has changed since the "
                f"run in {folder} began. If it still gives the same answers where it gave any, go "
                "on with allow_changed_simulator=True (--allow-changed-simulator). If not, choose "
                "another run folder."
            )
        changes = [*self.simulator_changes, now()]
        return replace(self, problem=new.problem, simulator_changes=changes)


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
    """Jobs sent again because their worker was lost, and calls made to test for an outage."""
    repeated: int = 0
    """Failed calls that were struck out to be made again, after an outage or on request."""
    trusted_until: float = 0.0
    """Failures that started up to this Unix time are known not to be an outage."""
    retried_for: str | None = None
    """The latest request whose `retry_failed` was carried out."""
    updated: str = field(default_factory=now)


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
