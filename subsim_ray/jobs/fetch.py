"""Looking at a run on a cluster and bringing it here, each by a short job on the head node."""

import contextlib
import io
import secrets
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from subsim_ray.jobs import job as jobs
from subsim_ray.jobs.client import Client, ClusterError, Unreachable
from subsim_ray.jobs.transfer import END, receive
from subsim_ray.model.errors import RunFolderError, SubsimError
from subsim_ray.store.changes import changes
from subsim_ray.store.files import writing
from subsim_ray.store.lock import Owner, locked
from subsim_ray.store.manifest import MANIFEST, read_manifest, read_status, write_status


@dataclass(frozen=True)
class Fetched:
    """Where a run folder came from, and where it is now."""

    source: str
    folder: Path
    running: bool
    """The run was going on, so the copy is a snapshot."""


def remote_status(client: Client, job: jobs.Job | None, run_dir: str, flags: Sequence[str]) -> str:
    """What `subsim-ray status` prints on the head node."""
    # In the job's own environment, which may be what supplies SciPy.
    details = client.call("GET", job.id) if job and job.node_id else {}
    packages = (details.get("runtime_env") or {}).get("pip")
    runtime_env = {"pip": packages} if packages else {}
    with _errand(client, ["status", run_dir, *flags], runtime_env) as errand:
        *_, ended = jobs.watch(client, errand, most_pause=0.5)
        if ended.state != "succeeded":
            raise _failure(client, ended)
        return jobs.read_log(client, ended.id)


def fetch(client: Client, run_dir: str, folder: Path) -> Fetched:
    """Copy a run to `folder`, which is new, empty, or an earlier copy of the same run."""
    _check_destination(folder)
    parent = folder.resolve().parent
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        # Beside the destination: on the same disk, so that files are moved whole or not at all.
        with tempfile.TemporaryDirectory(prefix=".fetch-", dir=parent) as scratch:
            arrived = Path(scratch, "run")
            with (
                _errand(client, ["send", run_dir], {}) as errand,
                Path(scratch, "run.zip").open("w+b") as archive,
            ):
                notes = receive(_offered(client, errand), archive, arrived)
            status = read_status(arrived)
            if notes["running"] and status.state == "running":  # Or it would read as killed.
                message = "This is a copy, taken while the run went on on the cluster."
                write_status(arrived, replace(status, state="interrupted", message=message))
            place(arrived, folder)
    return Fetched(notes["folder"], folder, notes["running"])


def place(arrived: Path, folder: Path) -> None:
    """Move a fetched run to `folder`, unless a simulation or a file there would be lost."""
    read_manifest(arrived)
    _check_destination(folder)
    if not folder.exists():
        arrived.rename(folder.resolve())
        return
    with locked(folder, Owner()):
        if (folder / MANIFEST).exists() and (reason := _conflict(arrived, folder)):
            raise _taken(folder, reason)
        # The manifest, then plans, journals and checkpoints: a run at every moment on the way.
        order = {MANIFEST: 0, "plans": 1, "journal": 2}
        paths = [path.relative_to(arrived) for path in arrived.rglob("*") if path.is_file()]
        for path in sorted(paths, key=lambda path: (order.get(path.parts[0], 3), path)):
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (arrived / path).replace(folder / path)


def _check_destination(folder: Path) -> None:
    names = {path.name for path in folder.iterdir()} - {"lock"} if folder.is_dir() else set()
    if folder.is_file() or (names and MANIFEST not in names):
        raise _taken(folder, "holds something that is not a run")


def _conflict(arrived: Path, folder: Path) -> str | None:
    there, here = read_manifest(arrived), read_manifest(folder)
    records = [*folder.rglob("journal/*.log"), *folder.rglob("stages/*.npz")]
    records = [path for path in records if path.stat().st_size]
    same = (there.created, there.method, there.settings) == (
        here.created,
        here.method,
        here.settings,
    )
    other = any(change.allowed_as is None for change in changes(here.problem, there.problem))
    if records and (not same or other):
        return "holds another run"
    for path in records:
        twin = arrived / path.relative_to(folder)
        # Other folders inside a run, such as predictions made here, are left as they are.
        ours = path.parent.parent == folder
        if not _continues(twin, path) if twin.exists() else ours:
            return "holds simulations that the cluster's run does not, as after going on here"
    return None


def _continues(new: Path, old: Path) -> bool:
    """Whether a journal starts with every whole line of another. Checkpoints follow from them."""
    if old.suffix != ".log":
        return True
    with old.open("rb") as before, new.open("rb") as after:
        return all(line == after.readline() for line in before if line.endswith(b"\n"))


def _taken(folder: Path, reason: str) -> RunFolderError:
    return RunFolderError(
        f"{folder} {reason}, so nothing was written to it. Fetch to another folder, with --to."
    )


@contextlib.contextmanager
def _errand(
    client: Client, arguments: Sequence[str], runtime_env: dict[str, object]
) -> Iterator[jobs.Job]:
    """A job that is stopped after the block. `list_jobs` does not show it."""
    job_id = f"subsim_{arguments[0]}_{secrets.token_hex(6)}"
    errand = jobs.start(client, job_id, arguments, runtime_env, {})
    try:
        yield errand
    finally:
        with contextlib.suppress(SubsimError):
            # Asked afresh, which fails at once if the cluster is away, where `stop` would wait.
            jobs.stop(client, jobs.refreshed(client, job_id))


def _offered(client: Client, errand: jobs.Job) -> Iterator[bytes]:
    """The lines of a sending job, once they are all there."""
    for now in jobs.watch(client, errand, most_pause=1.0):
        node = now.node_id if now.state == "running" else None
        if not node:
            continue
        try:
            if any(line.startswith(END) for line in client.log_lines(now.id, node, 3)):
                return client.log_lines(now.id, node)
        except Unreachable:
            raise
        except ClusterError:
            # With a token, Ray 2.52 cannot stream a log. It sends it whole, which takes memory.
            log = client.call("GET", f"{now.id}/logs")["logs"].encode()
            if END in log and log.endswith(b"\n"):
                return iter(io.BytesIO(log))
    raise _failure(client, now)


def _failure(client: Client, errand: jobs.Job) -> SubsimError:
    said = jobs.read_log(client, errand.id).strip() or errand.message
    if errand.exit_code == 4:
        return RunFolderError(said.removeprefix("Error: ").partition("\n{")[0])
    return ClusterError(f"The head node could not read the run: {said[-2000:]}")
