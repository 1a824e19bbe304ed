"""A run's jobs on a cluster: starting, finding, following and stopping them."""

import hashlib
import re
import shlex
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from subsim_ray.jobs import entry
from subsim_ray.jobs.archives import package_archive
from subsim_ray.jobs.client import Client, ClusterError, Unreachable
from subsim_ray.model.errors import InputError, InputWarning, RunFolderError

_NAME = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}"
_ABSENCE = 600.0
_STOP_SECONDS = 20
_FRAMES = re.compile(r"Traceback \(most recent call last\):\n(  .*\n)*")
# Ray's lines about starting a job, and suggested commands whose paths hold on the head node only.
_NOT_SHOWN = re.compile(
    r"^(Running entrypoint for job |.* -- Runtime env is setting up|[\w ]+: +subsim-ray ).*\n",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Job:
    """One attempt at a named run. Submitting the same name again makes the next."""

    id: str
    name: str
    state: str
    """One of pending, running, succeeded, failed and stopped."""
    run_dir: str
    """On the head node; relative to its folder of runs unless absolute."""
    submitted: datetime
    exit_code: int | None
    message: str
    node_id: str | None

    @property
    def active(self) -> bool:
        return self.state in ("pending", "running")

    @classmethod
    def of(cls, details: Mapping[str, Any]) -> "Job":
        """From Ray's account of it."""
        notes = details.get("metadata") or {}
        return cls(
            id=details["submission_id"],
            name=notes.get("subsim_name", ""),
            state=details["status"].lower(),
            run_dir=notes.get("subsim_run_dir", ""),
            submitted=datetime.fromtimestamp(details["start_time"] / 1000, timezone.utc),
            exit_code=details.get("driver_exit_code"),
            message=_FRAMES.sub("", details.get("message") or "").strip(),
            node_id=details.get("driver_node_id"),
        )


def default_name(study: Path) -> str:
    """`beam` for beam/study.toml, and `beam-fine` for beam/fine.toml."""
    parts = [study.resolve().parent.name, *[study.stem] * (study.stem != "study")]
    wanted = "-".join(parts)
    if re.fullmatch(_NAME, wanted):
        return wanted
    plain = "-".join(re.findall("[A-Za-z0-9]+", wanted))[:80] or "study"
    return f"{plain}-{hashlib.sha256(wanted.encode(errors='replace')).hexdigest()[:6]}"


def check_name(name: str) -> str:
    if not re.fullmatch(_NAME, name):
        raise InputError(
            f"{name!r} cannot name a run. Use up to 100 letters, digits, '-', '_' and '.', "
            "with a letter or digit first."
        )
    return name


def list_jobs(client: Client) -> list[Job]:
    """The studies' jobs that the cluster remembers, oldest first."""
    ours = [d for d in client.call("GET", "") if "subsim_name" in (d.get("metadata") or {})]
    return sorted((Job.of(d) for d in ours if d.get("submission_id")), key=lambda j: j.submitted)


def latest(jobs: Sequence[Job], name: str) -> Job | None:
    """The last job of this name, or the one with this id."""
    named = [job for job in jobs if job.name == name] or [job for job in jobs if job.id == name]
    return named[-1] if named else None


def refreshed(client: Client, job_id: str) -> Job:
    return Job.of(client.call("GET", job_id))


def start(
    client: Client,
    job_id: str,
    arguments: Sequence[str],
    runtime_env: Mapping[str, Any],
    notes: Mapping[str, str],
) -> Job:
    """Have the head node run `entry` with these arguments, from this copy of the package."""
    variables = {
        # The documented key for this hook misses the process that starts the job's command.
        "__RAY_WORKER_PROCESS_SETUP_HOOK_ENV_VAR": f"{entry.__name__}.{entry.settle_in.__name__}",
        "RAY_JOB_STOP_WAIT_TIME_S": str(_STOP_SECONDS),
    }
    environment = {
        **runtime_env,
        "py_modules": [client.upload(package_archive())],
        "env_vars": {**runtime_env.get("env_vars", {}), **variables},
    }
    command = f"{entry.LAUNCH} {shlex.join(arguments)}"
    request = {"entrypoint": command, "runtime_env": environment, "metadata": notes}
    client.call("POST", "", {**request, "submission_id": job_id})
    return refreshed(client, job_id)


def submit(
    client: Client,
    name: str,
    archive: bytes,
    arguments: Sequence[str],
    *,
    run_dir: str | None,
    runtime_env: Mapping[str, Any],
) -> Job:
    """Start the next attempt at a run. `arguments` are those of `subsim-ray run`."""
    earlier = [job for job in list_jobs(client) if job.name == name]
    if earlier and earlier[-1].active:
        raise RunFolderError(
            f"{name} is {earlier[-1].state} on this cluster already. Follow it with `subsim-ray "
            "job logs --follow`, end it with `subsim-ray job stop`, or give it another --name."
        )
    folder = run_dir or (earlier[-1].run_dir if earlier else name)
    # Ray refuses an id twice, so only one of two submissions at the same moment gets through.
    attempt = 1 + max((int(job.id.rpartition("-")[2]) for job in earlier), default=0)
    return start(
        client,
        f"subsim-{name}-{attempt}",
        ["run", folder, *arguments],
        {**runtime_env, "working_dir": client.upload(archive)},
        {"subsim_name": name, "subsim_run_dir": folder},
    )


def read_log(client: Client, job_id: str) -> str:
    """What the job has printed."""
    log: str = client.call("GET", f"{job_id}/logs")["logs"]
    return _NOT_SHOWN.sub("", log)


def watch(client: Client, job: Job, most_pause: float = 5.0) -> Iterator[Job]:
    """The job again and again, until it has ended. A lost connection is waited out."""
    pause, heard, away = 0.1, time.monotonic(), False
    while True:
        try:
            job = refreshed(client, job.id)
        except Unreachable as error:
            if time.monotonic() - heard > _ABSENCE:
                raise Unreachable(f"{error} The job does not depend on this machine.") from None
            if not away:
                message = f"{client.url} does not answer. Trying for {_ABSENCE / 60:.0f} minutes."
                warnings.warn(message, InputWarning, stacklevel=2)
            away = True
        else:
            heard, away = time.monotonic(), False
            yield job
            if not job.active:
                return
        time.sleep(pause)
        pause = min(1.2 * pause, most_pause)


def follow(client: Client, job: Job, show: Callable[[str], None]) -> Job:
    """Show the log as it grows, and return the job once it has ended."""
    shown, due, now = 0, 0.0, job
    for now in watch(client, job):
        began = time.monotonic()
        if now.active and began < due:
            continue
        try:
            log = read_log(client, job.id)
        except ClusterError:
            if now.active:
                continue
            raise
        # Ray sends the whole log each time, so a long one is asked for less often.
        due = began + 10 * (time.monotonic() - began)
        end = log.rfind("\n") + 1 if now.active else len(log)
        if end > shown:
            show(log[shown:end])
            shown = end
    return now


def stop(client: Client, job: Job) -> Job:
    """End the job, and return it once its run folder is free."""
    deadline = time.monotonic() + 6 * _STOP_SECONDS
    for now in watch(client, job, most_pause=1.0):
        if not now.active:
            break
        if time.monotonic() > deadline:
            raise ClusterError(f"{job.id} was told to stop, and is still {now.state}.")
        # Again each time, since Ray forgets a request that comes before the job has a process.
        client.call("POST", f"{job.id}/stop")
    return now
