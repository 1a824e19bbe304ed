"""What ``subsim-ray check`` prints."""

import itertools
import shlex
from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from subsim_ray.cli.output import command_line, notice, show_sections, show_table
from subsim_ray.engine import room
from subsim_ray.engine.progress import duration
from subsim_ray.external.command import Filled
from subsim_ray.external.output.tokens import text_of
from subsim_ray.external.templates import Template
from subsim_ray.model.data.containers import labels_of
from subsim_ray.study.cost import Cost
from subsim_ray.study.loading import Study
from subsim_ray.study.trials import Trials

_MOST_LINES = 30
_MOST_COLUMNS = 5
_OUTCOMES = {
    True: "gave the same values: the simulator looks deterministic",
    False: "gave other values: the simulator is random",
}


def show_set_up(study: Study, inputs: dict[str, Filled], full: bool) -> None:
    """The study as it was read, and what each experiment's program will be given."""
    show_sections({"Study": [f"{study.path} ({study.method})"], "Observed": study.describe_data()})
    for experiment, filled in inputs.items():
        variables = [f"{name}={value}" for name, value in filled.env.items()]
        show_sections({"Command": [shlex.join(filled.argv)], "Environment": variables})
        for name, data in filled.files.items():
            template, whose = filled.templates[name], f" of {experiment}" * bool(experiment)
            click.secho(f"\n{name}, as filled for trial 1{whose}", bold=True)
            _show_deck(
                text_of(data), template.lines if isinstance(template, Template) else (), full
            )
    click.echo()


def _show_deck(text: str, marked: Collection[int], full: bool) -> None:
    """All of a short deck. Of a long one, the filled lines and their neighbours."""
    lines = text.removesuffix("\n").split("\n")
    shown = list(range(1, len(lines) + 1))
    if not full and len(lines) > _MOST_LINES:
        near = {number + step for number in marked for step in (-1, 0, 1)}
        shown = [number for number in shown if number in near or not near][:_MOST_LINES]
    for before, number in zip([0, *shown], [*shown, len(lines) + 1], strict=True):
        if number > before + 1:
            click.echo("        ...")
        if number <= len(lines):
            line = "".join(c if c.isprintable() or c == "\t" else " " for c in lines[number - 1])
            mark = ">" if number in marked else " "
            click.secho(f"{mark}{number:>5}  {line if full else line[:200]}", bold=mark == ">")


def show_trial(trials: Trials, index: int) -> None:
    """The parameters and the fate of a trial that has just ended."""
    trial = trials.done[index]
    named = zip(trials.problem.prior.layout.labels, trial.values, strict=True)
    params = [f"{label}={value:.6g}" for label, value in named]
    where = ", ".join(params[:8] + ["..."] * (len(params) > 8))
    if trial.failure is None:
        count = trials.values(trial).size
        fate = [f"{count:,} value{'s' * (count != 1)} in {_time(trial.seconds)}"]
    else:
        first, *rest = trial.failure.splitlines()
        fate = [f"FAILED after {_time(trial.seconds)}. {first}"]
        # The same cause is spelt out once.
        if not any(str(other.failure).startswith(first) for other in trials.done[:index]):
            fate += rest
        if index in trials.kept:
            fate.append(f"Its files are in {trials.kept[index]}")
    show_sections({f"Trial {index + 1}": [where, *fate]})


def show_values(trials: Trials, full: bool) -> None:
    """The values of the good trials beside the observed ones."""
    good = trials.good[:_MOST_COLUMNS]
    if not good:
        return
    columns = {f"trial {trial.chain + 1}": trials.values(trial).ravel() for trial in good}
    if trials.observed is not None:
        columns = {"observed": trials.observed.ravel(), **columns}
    count = max(map(len, columns.values()))
    labels = _labels(trials, count)
    shown = (
        [*range(count)] if full or count <= _MOST_LINES else [*range(10), -1, *range(count)[-10:]]
    )
    summarised = trials.problem.summary is not None and not trials.is_raw
    rows = [["summary" if summarised else "value", *columns]]
    for index in shown:
        cells = [f"{c[index]:.7g}" if index < len(c) else "" for c in columns.values()]
        rows.append([labels[index], *cells] if index >= 0 else ["..."] * len(rows[0]))
    if trials.observed is not None:
        has_noise = trials.problem.noise is not None
        scores = [f"{-trial.distance if has_noise else trial.distance:.5g}" for trial in good]
        rows.append(["log likelihood" if has_noise else "distance", "", *scores])
    click.echo()
    show_table(rows, gap=3)
    if "threshold" in trials.study.options:
        click.echo(f"The threshold is {trials.study.options['threshold']:g}.")


def _labels(trials: Trials, count: int) -> Sequence[str]:
    names: Sequence[str] = getattr(trials.study.simulator, "labels", None) or ()
    problem = trials.problem
    if (not names or not trials.is_raw) and trials.observed is not None:
        plain = problem.summary is None or trials.is_raw
        names = labels_of(problem.observed) if plain else ()
        if not trials.is_raw and len(names) == problem.present.size:
            names = list(itertools.compress(names, problem.present.flat))
    return names if len(names) == count else [str(number + 1) for number in range(count)]


def show_conclusion(
    trials: Trials, cost: Cost, emulated: Cost | None, parallel: Cost | None
) -> None:
    """The cost, the doubts, and what to do next. The last two are the costs with those options."""
    click.echo()
    if trials.done and not trials.good:
        notice("Error", "No trial succeeded. Mend the cause above, and check again.", "red")
        return
    if trials.repeated is not None and trials.is_deterministic is not None:
        outcome = _OUTCOMES[trials.is_deterministic]
        show_sections(
            {"Repeat": [f"with another seed, trial {trials.repeated.chain + 1} {outcome}"]}
        )
    if cost.seconds_each is not None:
        show_sections({"Time": [f"{_time(cost.seconds_each)} for a simulation"]})
    show_sections({"Cost": _cost_lines(cost) + _room_lines(cost, trials.study.run_dir)})
    if emulated is not None and not trials.is_deterministic:
        lead = [
            "If simulations are dear, learn the likelihood from their raw output, with no summary:",
            "let [sample] have only emulate = true and a max_simulations. It should then take",
        ]
        show_sections({"Advice": [*lead, *_cost_lines(emulated)]})
    elif emulated is not None:
        add = "Add" if trials.problem.noise is not None else "Add a [noise] table, and"
        advice = f"{add} emulate = true under [sample]. It should then take"
        show_sections({"Advice": [advice, *_cost_lines(emulated)]})
    if parallel is not None:
        key = f"parallel = {parallel.workers} under [{trials.study.method}]"
        advice = f"To keep the workers busy, add {key}. It should then take"
        show_sections({"Advice": [advice, *_cost_lines(parallel)[:2]]})
    for doubt in trials.doubts():
        notice("Warning", doubt)
    show_sections({"Next": [command_line("run", trials.study.path)]})


def _cost_lines(cost: Cost) -> list[str]:
    low, high = cost.simulations
    lines = [f"{_span(f'{low:,}', f'{high:,}')} simulations ({cost.basis})"]
    if cost.seconds is not None:
        workers = f"{cost.workers:,} worker{'s' * (cost.workers != 1)}"
        busy = f", {cost.busy:.0%} busy" * (cost.workers > 1)
        lines.append(f"about {_span(*map(_time, cost.seconds))} on {workers}{busy}")
    disk, memory = (_span(*map(room.size, span)) for span in (cost.disk_bytes, cost.memory_bytes))
    return [*lines, f"about {disk} of disk and {memory} of memory, besides the simulator's own"]


def _room_lines(cost: Cost, folder: Path) -> list[str]:
    why = room.lack(room.Room(cost.disk_bytes[0], cost.memory_bytes[0]), room.available(folder))
    return [f"That does not fit here: it needs {why}."] if why else []


def _span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def _time(seconds: float) -> str:
    if seconds >= 10:
        return duration(seconds)
    return f"{seconds:.1f} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def as_json(
    trials: Trials, cost: Cost, emulated: Cost | None, parallel: Cost | None
) -> dict[str, Any]:
    """All of the above, as plain data."""
    inputs = trials.filled
    filled = next(iter(inputs.values()), None)
    decks = {
        "/".join(filter(None, [experiment, name])): text_of(data)
        for experiment, each in inputs.items()
        for name, data in each.files.items()
    }
    return {
        "study": trials.study.path,
        "ok": bool(trials.good) or not trials.done,
        "command": filled and filled.argv,
        "decks": filled and decks,
        "observed": trials.observed,
        "trials": [
            {
                "parameters": trials.params(trial.chain),
                "seconds": trial.seconds,
                "values": None if trial.failure else trials.values(trial),
                "failure": trial.failure,
                "folder": trials.kept.get(trial.chain),
            }
            for trial in trials.done
        ],
        "deterministic": trials.is_deterministic,
        "follows_seed": trials.follows_seed,
        "cost": asdict(cost),
        "cost_if_emulated": emulated and asdict(emulated),
        "cost_if_parallel": parallel and asdict(parallel),
        "warnings": trials.doubts(),
    }
