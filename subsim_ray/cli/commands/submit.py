"""``subsim-ray submit``: run a study as a job on a Ray cluster."""

import os
import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subsim_ray.cli.commands import run
from subsim_ray.cli.commands.job import (
    Target,
    address_option,
    connect,
    exit_code,
    follow_job,
    job_json,
    show_commands,
    show_fetched,
)
from subsim_ray.cli.output import ExitCode, json_option, notice, print_json, study_argument
from subsim_ray.cli.running import typed_words
from subsim_ray.model.errors import InputError, SubsimError
from subsim_ray.model.spelling import listed

if TYPE_CHECKING:
    from subsim_ray.jobs.archives import Parcel
    from subsim_ray.jobs.client import Client
    from subsim_ray.jobs.fetch import Fetched

_MOST_LISTED = 8
# Only the paths in the study file travel, hence no --reuse.
_NOT_FOR_JOBS = {"run_dir", "address", "backend", "dashboard", "as_json", "reuse"}
# The options of `run` that are handed on to it on the cluster.
_RUN_OPTIONS = [
    option
    for option in run.command.params
    if isinstance(option, click.Option) and option.name not in _NOT_FOR_JOBS
]


@click.command("submit")
@study_argument
@address_option
@click.option("--name", help="The run's name on the cluster. [default: from the study's path]")
@click.option(
    "--run-dir",
    metavar="PATH",
    help="The run folder on the head node. [default: <name> in SUBSIM_RAY_RUNS or ~/subsim-runs]",
)
@click.option("-d", "--detach", is_flag=True, help="Return at once, and leave the job running.")
@click.option("--no-fetch", is_flag=True, help="Do not copy the finished run to this machine.")
@click.option(
    "--env",
    "variables",
    metavar="NAME[=VALUE]",
    multiple=True,
    help="Set a variable for the simulations; without a value, as it is here.",
)
@click.option("--pip", metavar="PACKAGE", multiple=True, help="Have Ray install this for the job.")
@click.option(
    "--shared",
    metavar="FOLDER",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="The cluster has this too: send nothing that the study names in it by absolute path.",
)
@click.option("--dry-run", is_flag=True, help="List the files that would be sent, and stop.")
@json_option
def command(
    path: Path,
    address: str | None,
    name: str | None,
    run_dir: str | None,
    detach: bool,
    no_fetch: bool,
    variables: Sequence[str],
    pip: Sequence[str],
    shared: Sequence[Path],
    dry_run: bool,
    as_json: bool,
    **_: Any,
) -> None:
    """Run the STUDY file (default: study.toml) as a job on a Ray cluster, or resume it there.

    The study's files and this package are sent along. The job is followed, and its run folder is
    fetched when it ends; Ctrl-C leaves it running. The cluster's token is read from
    RAY_AUTH_TOKEN, RAY_AUTH_TOKEN_PATH or ~/.ray/auth_token.
    """
    from subsim_ray.jobs.job import submit
    from subsim_ray.study.text import study_path

    study_file = study_path(path)
    target = Target.named(name) if name else Target.of(str(study_file))
    runtime_env = {"env_vars": _environment(variables), **({"pip": list(pip)} if pip else {})}
    client = None if dry_run else connect(address)
    parcel = _pack(study_file, shared)
    if client is None:
        _list_files(parcel, as_json)
        return

    names = listed([path.name for path in parcel.files], _MOST_LISTED)
    click.echo(f"Sending {names} ({len(parcel.archive) / 1e3:,.0f} kB).", err=True)
    arguments = [*typed_words(_RUN_OPTIONS), "--", study_file.name]
    job = submit(
        client, target.name, parcel.archive, arguments, run_dir=run_dir, runtime_env=runtime_env
    )
    fetched = None
    if detach:
        click.echo(f"Submitted {job.name} to {client.url} as {job.id}.", err=True)
        show_commands(client, target, "logs", "status", "stop", "fetch")
    else:
        click.echo(f"Submitted {job.name} as {job.id}. Ctrl-C leaves it running.\n", err=True)
        job = follow_job(client, target, job, err=as_json)
        if exit_code(job) in (ExitCode.OK, ExitCode.DOUBTFUL) and not no_fetch:
            fetched = _fetch(client, target, job.run_dir)
        if fetched is None:
            show_commands(client, target, "fetch")
    if as_json:
        print_json({"job": job_json(job), "fetched": fetched and vars(fetched)})
    elif fetched:
        click.echo()
        show_fetched(fetched)
    click.get_current_context().exit(exit_code(job))


command.params += _RUN_OPTIONS


def _pack(study_file: Path, shared: Sequence[Path]) -> "Parcel":
    """Load the study, which finds its mistakes here and not on the cluster, and pack it."""
    from subsim_ray.jobs.archives import pack_study
    from subsim_ray.study.loading import load_study
    from subsim_ray.study.text import read_study_text

    before = set(sys.modules)
    with redirect_stdout(sys.stderr):
        study = load_study(study_file)
    imported = set(sys.modules) - before
    content = read_study_text(study.path).content
    return pack_study(study.path, content, study.paths(), imported, shared)


def _fetch(client: "Client", target: Target, run_dir: str) -> "Fetched | None":
    from subsim_ray.jobs.fetch import fetch

    try:
        return fetch(client, run_dir, target.folder)
    except SubsimError as error:
        notice("Warning", f"The run is finished and safe on the cluster, but not fetched. {error}")
        return None


def _environment(variables: Sequence[str]) -> dict[str, str]:
    found = {}
    for variable in variables:
        name, equals, value = variable.partition("=")
        if not re.fullmatch(r"[A-Za-z_]\w*", name):
            raise InputError("--env takes NAME=VALUE, or the NAME of a variable that is set here.")
        if name.startswith("RAY_AUTH_TOKEN"):
            raise InputError("Ray stores and shows a job's variables. Its nodes have the token.")
        if not equals and name not in os.environ:
            raise InputError(f"--env {name}: it is not set here. Write --env {name}=VALUE.")
        found[name] = value if equals else os.environ[name]
    return found


def _list_files(parcel: "Parcel", as_json: bool) -> None:
    if as_json:
        print_json({"files": parcel.files, "compressed_bytes": len(parcel.archive)})
        return
    for path, size in parcel.files.items():
        click.echo(f"{size:>13,}  {os.path.relpath(path)}")
    click.echo(f"{len(parcel.archive):>13,}  bytes in all, compressed. `include` adds others.")
