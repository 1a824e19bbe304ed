"""``subsim-ray job``: follow, stop or fetch a study that was submitted to a cluster."""

import json
import os
import signal
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subsim_ray.cli.output import (
    ExitCode,
    command_line,
    json_option,
    notice,
    print_json,
    show_table,
)
from subsim_ray.model.errors import InputError, RunFolderError

if TYPE_CHECKING:
    from subsim_ray.jobs.client import Client
    from subsim_ray.jobs.fetch import Fetched
    from subsim_ray.jobs.job import Job

address_option = click.option(
    "--address",
    metavar="URL",
    help="The cluster's Jobs API, such as http://127.0.0.1:8265. "
    "[default: RAY_API_SERVER_ADDRESS, else RAY_ADDRESS]",
)
_job_argument = click.argument("reference", metavar="[JOB]", default="study.toml")
_run_dir_option = click.option(
    "--run-dir", metavar="PATH", help="The run folder on the cluster, if it has forgotten the job."
)


@dataclass(frozen=True)
class Target:
    """The run that a user means."""

    reference: str
    """What they call it: its study file, or its name."""
    name: str
    folder: Path
    """Where it is fetched to."""

    @classmethod
    def of(cls, reference: str) -> "Target":
        from subsim_ray.jobs.job import default_name
        from subsim_ray.study.text import read_study_text, run_dir_of, study_path

        study = study_path(Path(reference))
        if "/" in reference or reference.lower().endswith(".toml") or reference == ".":
            return cls(str(study), default_name(study), run_dir_of(read_study_text(study)))
        if study.is_file() and default_name(study) == reference:
            return cls.of(str(study))
        return cls.named(reference)

    @classmethod
    def named(cls, name: str) -> "Target":
        from subsim_ray.jobs.job import check_name

        return cls(name, check_name(name), Path("runs", name))


def connect(address: str | None) -> "Client":
    """A client for the cluster that the flag or the environment names."""
    from subsim_ray.jobs.client import Client

    address = address or os.environ.get("RAY_API_SERVER_ADDRESS") or os.environ.get("RAY_ADDRESS")
    if not address:
        raise InputError(
            "Say which cluster, with --address http://HOST:8265 or in RAY_API_SERVER_ADDRESS."
        )
    return Client(address)


def job_json(job: "Job") -> dict[str, Any]:
    """A job's facts, for --json."""
    names = ("id", "name", "state", "run_dir", "exit_code")
    return {name: getattr(job, name) for name in names} | {"submitted": job.submitted.isoformat()}


def show_commands(client: "Client", target: Target, *wanted: str) -> None:
    """Print some of the commands that apply to a job."""
    labels = {"logs": "To follow it", "status": "The result so far", "stop": "To stop it"}
    labels["fetch"] = "To fetch the run"
    for name in wanted:
        flags = ["--follow"] * (name == "logs") + ["--address", client.url]
        line = command_line("job", name, target.reference, *flags)
        click.echo(f"  {labels[name] + ':':<20}{line}", err=True)


def follow_job(client: "Client", target: Target, job: "Job", *, err: bool = False) -> "Job":
    """Print the job's log until it ends. Ctrl-C leaves it running."""
    from subsim_ray.jobs.job import follow

    try:
        job = follow(client, job, lambda text: click.echo(text, nl=False, err=err))
    except KeyboardInterrupt:
        click.echo(err=True)
        notice("Detached", f"{job.name} goes on on the cluster.")
        show_commands(client, target, "logs", "status", "stop", "fetch")
        raise
    if job.state != "succeeded":
        # With an exit code, the log has told why.
        why = f" Ray says: {job.message}" if job.state == "failed" and not job.exit_code else ""
        click.echo(err=True)
        notice(job.state.capitalize(), f"{job.name} did not finish.{why}", "red")
        click.echo(
            "Any finished simulations are kept. Submit it again to go on, or with another --name "
            "to start afresh.",
            err=True,
        )
    return job


def exit_code(job: "Job") -> int:
    """That of `subsim-ray run` on the cluster."""
    if job.state == "stopped":
        return 128 + signal.SIGTERM
    code = job.exit_code or (ExitCode.ERROR if job.state == "failed" else ExitCode.OK)
    return 128 - code if code < 0 else code


def show_fetched(fetched: "Fetched") -> None:
    """Print where a run now is, and what to do with it."""
    state = " It is still running: fetch again later for the rest." * fetched.running
    click.echo(f"Fetched {fetched.source} to {fetched.folder}.{state}")
    for label, name in (("The result", "status"), ("For a report", "report")):
        click.echo(f"  {label + ':':<20}{command_line(name, fetched.folder)}")


def _find(client: "Client", target: Target) -> "Job":
    from subsim_ray.jobs.job import latest, list_jobs
    from subsim_ray.model.spelling import did_you_mean

    jobs = list_jobs(client)
    if job := latest(jobs, target.name):
        return job
    hint = did_you_mean(target.name, [job.name for job in jobs])
    raise InputError(
        f"The cluster at {client.url} has no job named {target.name}. {hint}"
        f"To see those that it has: {command_line('job', 'list', '--address', client.url)}"
    )


def _locate(client: "Client", target: Target, run_dir: str | None) -> "tuple[Job | None, str]":
    """The job and its run folder. A restarted cluster forgets its jobs, but not their runs."""
    from subsim_ray.jobs.job import latest, list_jobs

    job = latest(list_jobs(client), target.name)
    return job, run_dir or (job.run_dir if job else target.name)


@click.group("job")
def command() -> None:
    """Follow, stop or fetch a study that was submitted to a cluster.

    JOB is the study file that was submitted (default: study.toml), or the run's name.
    """


@command.command("list")
@address_option
@json_option
def list_command(address: str | None, as_json: bool) -> None:
    """List the studies' jobs that the cluster remembers."""
    from subsim_ray.jobs.job import list_jobs

    jobs = list_jobs(connect(address))
    if as_json:
        print_json({"jobs": [job_json(job) for job in jobs]})
        return
    if not jobs:
        click.echo("No study has been submitted since this cluster started.")
        return
    rows = [("name", "state", "submitted", "id")]
    rows += [(j.name, j.state, f"{j.submitted.astimezone():%Y-%m-%d %H:%M}", j.id) for j in jobs]
    show_table(rows, labels=4)


@command.command("status")
@_job_argument
@address_option
@_run_dir_option
@json_option
def status_command(reference: str, address: str | None, run_dir: str | None, as_json: bool) -> None:
    """Show how far the JOB is, and its result so far."""
    from subsim_ray.jobs.fetch import remote_status

    target, client = Target.of(reference), connect(address)
    job, run_dir = _locate(client, target, run_dir)
    if job and not as_json:
        click.echo(f"The job {job.id} is {job.state}." if job.active else f"{job.id} {job.state}.")
    try:
        text = remote_status(client, job, run_dir, ["--json"] * as_json)
    except RunFolderError:
        if job is None:
            raise
        text = ""
    if as_json:
        start = ("\n" + text).find("\n{")  # Warnings share the log with it.
        run = json.JSONDecoder().raw_decode(text, start)[0] if text else None
        print_json({"job": job and job_json(job), "run": run})
    else:
        click.echo(text.rstrip() or "It has no run folder to show; `job logs` tells more.")


@command.command("logs")
@_job_argument
@address_option
@click.option("-f", "--follow", is_flag=True, help="Go on until the job ends, and exit as it does.")
def logs_command(reference: str, address: str | None, follow: bool) -> None:
    """Print what the JOB has printed."""
    from subsim_ray.jobs.job import read_log

    target, client = Target.of(reference), connect(address)
    job = _find(client, target)
    if not follow:
        click.echo(read_log(client, job.id), nl=False)
        return
    job = follow_job(client, target, job)
    show_commands(client, target, "fetch")
    click.get_current_context().exit(exit_code(job))


@command.command("stop")
@_job_argument
@address_option
@json_option
def stop_command(reference: str, address: str | None, as_json: bool) -> None:
    """Stop the JOB. Submitting it again goes on from its last finished simulation."""
    from subsim_ray.jobs.job import stop

    target, client = Target.of(reference), connect(address)
    job = _find(client, target)
    ended = stop(client, job)
    if as_json:
        print_json({"job": job_json(ended)})
    elif job.active and ended.state == "stopped":
        click.echo(f"Stopped {job.name}. Its finished simulations are kept: submit again to go on.")
    else:
        click.echo(f"There is nothing to stop: {job.name} had {ended.state} already.")


@command.command("fetch")
@_job_argument
@address_option
@click.option(
    "--to",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder here. [default: the study's run folder, or runs/<name>]",
)
@_run_dir_option
@json_option
def fetch_command(
    reference: str, address: str | None, to: Path | None, run_dir: str | None, as_json: bool
) -> None:
    """Copy the JOB's run folder to this machine, finished or not.

    An earlier copy is brought up to date. No other run is ever overwritten.
    """
    from subsim_ray.jobs.fetch import fetch

    target, client = Target.of(reference), connect(address)
    _, run_dir = _locate(client, target, run_dir)
    fetched = fetch(client, run_dir, to or target.folder)
    if as_json:
        print_json(vars(fetched))
    else:
        show_fetched(fetched)
