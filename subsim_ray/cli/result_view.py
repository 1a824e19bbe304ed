"""A result on the terminal, and as JSON."""

import re
import shutil
import textwrap
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from subsim_ray.cli.output import command_line, show_table
from subsim_ray.engine.progress import duration
from subsim_ray.findings.record import Findings
from subsim_ray.findings.summary import ADJUSTED_HEADING, ADJUSTED_LEGEND, Summary
from subsim_ray.report.sections import level_cells, unadjusted_because
from subsim_ray.results.result import Result

_MOST_ROWS = 40
_LEVEL_FIGURES = ("index", "probability", "acceptance_rate", "n_simulations", "n_failed")


def result_json(result: Result, adjusted: Findings | None = None) -> dict[str, Any]:
    """Everything that `show_state` and `show_summary` tell, with all its digits."""
    run, summary = result.run, result.summary()
    figures = ["stop_reason", "seed", "n_simulations", "n_failed", "n_reused", *result.view.answer]
    return {
        "run_dir": result.run_dir,
        "method": run.manifest.method,
        "state": run.status.state,
        "message": run.status.message,
        **{name: getattr(result, name) for name in figures},
        **result.view.particulars(),
        "parameters": {name: row for name, row in summary.items() if name not in summary.derived},
        "derived": {name: row for name, row in summary.items() if name in summary.derived},
        **asdict(result.labels),
        "adjusted": adjusted
        and {
            "form": adjusted.form,
            "adjustment": adjusted.adjustment,
            "parameters": None if adjusted.form == "none" else adjusted.estimates().rows,
        },
        "levels": [
            {name: getattr(level, name) for name in _LEVEL_FIGURES} | {result.view.bound: value}
            for level, value in zip(result.levels, result.view.level_bounds, strict=True)
        ],
        "verdict": result.verdict.grade,
        "warnings": [_in_study_terms(text) for text in summary.warnings],
        "notes": [_in_study_terms(text) for text in summary.notes],
        "advice": [_in_study_terms(text) for text in summary.advice],
        "settings": run.manifest.settings | asdict(run.status.goal),
        "seconds": run.status.seconds,
        "retries": run.status.retries,
        "created": run.manifest.created,
        "updated": run.status.updated,
        "versions": run.manifest.versions,
    }


def show_state(result: Result) -> None:
    """Print how the run stands, and its levels."""
    run = result.run
    table, stages = run.history.table, run.history.stages
    facts = {"run folder": str(result.run_dir), "method": run.manifest.method}
    facts |= {"state": run.status.state, "begun": run.manifest.created.replace("T", " ")}
    if len(table):
        facts["simulator time"] = duration(float(table.seconds.sum()))
    if unfinished := int((table.stage >= len(stages)).sum()):
        facts["open stage"] = f"{unfinished:,} simulations done and kept"
    if run.status.retries:
        facts["lost workers"] = f"{run.status.retries:,} jobs were sent again"
    if run.status.message:
        facts["message"] = run.status.message
    _show_facts(facts)
    if result.chain_levels:
        click.echo()
        show_table(level_cells(result))


def show_summary(result: Result, adjusted: Findings | None = None) -> None:
    """Print the posterior's table, the headline figures, and what they are worth."""
    summary = result.summary()
    click.echo()
    # Before the first stage ends, the table would only describe the prior.
    if result.run.history.stages and len(result.weights):
        _show_estimates(result.view.heading, summary)
    _show_facts(summary.facts | unadjusted_because(adjusted))
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    if adjusted is not None and adjusted.form != "none":
        click.echo()
        _show_estimates(ADJUSTED_HEADING, adjusted.estimates())
        click.echo(textwrap.fill(f"{ADJUSTED_LEGEND} Form: {adjusted.adjustment}.", width))
    notes = [("Warning:", "yellow", text) for text in summary.warnings]
    notes += [("Note:", "blue", text) for text in summary.notes]
    for label, colour, text in notes + [("Next:", "cyan", text) for text in summary.advice]:
        lines = textwrap.fill(f"{label} {_in_study_terms(text)}", width, subsequent_indent="  ")
        click.echo("\n" + click.style(label, fg=colour, bold=True) + lines.removeprefix(label))


def _show_estimates(heading: str, summary: Summary) -> None:
    click.secho(heading, bold=True)
    cells = summary.cells()
    show_table(cells[: _MOST_ROWS + 1])
    if (hidden := len(cells) - 1 - _MOST_ROWS) > 0:
        click.echo(f"... and {hidden:,} more; --json has them all")
    click.echo()


def show_next_steps(folder: Path) -> None:
    """Print the commands that take a finished run further."""
    click.echo()
    _show_facts(
        {
            "for a report": command_line("report", folder),
            "for the samples": command_line("export", folder),
        }
    )


def _in_study_terms(text: str) -> str:
    """Spell Python's keywords as a study file does."""
    return re.sub(r"(\w)=(True|False)\b", lambda found: f"{found[1]} = {found[2].lower()}", text)


def _show_facts(facts: Mapping[str, str]) -> None:
    width = max(map(len, facts), default=0) + 1
    for label, text in facts.items():
        click.echo(f"{click.style(f'{label}:'.ljust(width), bold=True)} {text}")
