"""A run's report: the verdict, the table, the plots, and how the run was made."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from subsim_ray.findings.markup import Html, definitions, tag
from subsim_ray.findings.record import Findings
from subsim_ray.findings.verdict import Judged
from subsim_ray.model.errors import InputError
from subsim_ray.model.layout import Parameter, show_params
from subsim_ray.model.quantiles import from_recipe
from subsim_ray.report.files import Where, target
from subsim_ray.report.page import (
    Plots,
    caption,
    plot_sections,
    scrolling,
    section,
    verdict_section,
    write_page,
)

_MOST_REASONS = 10


def write_report(result: Findings, plots: Plots, path: Where | None, title: str | None) -> Path:
    folder, method = result.run_dir, result.title
    name = title or (folder.name if folder else method)
    facts = [method] * (name != method) + [f"begun {_moment(result.run.manifest.created)}"]
    return write_page(_file(path, folder), name, ", ".join(facts), _sections(result, plots))


def write_comparison(
    comparison: Judged,
    results: Mapping[str, Findings],
    plots: Plots,
    path: Where | None,
    title: str | None,
) -> Path:
    sections = _comparison(comparison, results, plots)
    return write_page(_file(path, None), title or "Model comparison", ", ".join(results), sections)


def _file(path: Where | None, folder: Path | None) -> Path:
    if path is None:
        if folder is None:
            raise InputError('There is no run folder to write to. Name a file: report("run.html").')
        path = folder / "report.html"
    return target(path, "a report", ".html", ".htm")


def _comparison(
    comparison: Judged, results: Mapping[str, Findings], plots: Plots
) -> Iterator[Html]:
    summary = comparison.summary()
    yield verdict_section(comparison.verdict)
    yield section("Models", definitions(summary.facts), scrolling(summary.cells()))
    yield from plot_sections(plots)
    for name, result in results.items():
        made = {"method": result.title} | result.facts() | result.run.manifest.versions
        yield section(f"Model: {name}", scrolling(result.summary().cells()), definitions(made))


def _sections(result: Findings, plots: Plots) -> Iterator[Html]:
    status = result.run.status
    error = [tag("pre", status.message)] if status.state == "error" and status.message else []
    yield verdict_section(result.verdict, *error)
    yield _answer(result)
    yield from plot_sections(plots)
    if result.n_failed:
        yield _failures(result)
    if result.levels:
        yield section("Levels", scrolling(level_cells(result)))
    if result.draws_from_prior:
        yield _problem(result)
    yield _settings(result)


def _answer(result: Findings) -> Html:
    summary = result.summary()
    facts = definitions(summary.facts)
    only_prior = result.is_posterior and not result.run.history.stages
    if only_prior or not len(result.weights):
        return section("So far", facts, caption("There are no samples to tabulate."))
    explained = [caption(summary.legend)] if summary.legend else []
    return section(result.heading, facts, scrolling(summary.cells()), *explained)


def level_cells(result: Findings) -> list[list[str]]:
    """The table of levels as text, heading first."""
    rows = [["level", result.bound_label, "probability", "accepted", "simulations", "failed"]]
    for level, bound in zip(result.levels, result.level_bounds, strict=True):
        rates = [f"{level.probability:.3g}", f"{level.acceptance_rate:.0%}"]
        counts = [f"{level.n_simulations:,}", f"{level.n_failed:,}"]
        rows.append([str(level.index), f"{bound:.4g}", *rates, *counts])
    return rows


def _failures(result: Findings) -> Html:
    reasons = Counter(message.partition("\n")[0][:200] for message in result.run.failures)
    rows = [[reason, f"{count:,}"] for reason, count in reasons.most_common(_MOST_REASONS)]
    if others := result.n_failed - sum(n for _, n in reasons.most_common(_MOST_REASONS)):
        rows.append(["other reasons", f"{others:,}"])
    first = result.failures[0]
    example = tag("pre", f"{show_params(first.params)}\n\n{first.message}")
    return section(
        "Why simulations failed",
        scrolling([["reason", "count"], *rows], "reasons"),
        tag("details", tag("summary", "The first failure in full"), example),
    )


def _problem(result: Findings) -> Html:
    problem = result.run.manifest.problem
    rows = [_prior(parameter, problem.prior[parameter.name]) for parameter in result.layout]
    facts = {"constraint": "yes" if problem.constrained else "none"}
    if result.is_posterior:
        missing = f", {len(problem.missing):,} missing" if problem.missing else ""
        facts["summary"] = "your function" if problem.identity.get("summary") else "none"
        facts["values compared"] = f"{len(problem.observed):,}{missing}"
        facts["distance"] = "−log likelihood" if result.has_noise else problem.distance
    priors = scrolling([["parameter", "central 95%", "prior, in SciPy's terms"], *rows], "priors")
    return section("Problem", priors, definitions(facts))


def _prior(parameter: Parameter, recipe: dict[str, Any] | None) -> list[str]:
    name = f"{parameter.name} ({' × '.join(map(str, parameter.shape))})".removesuffix(" ()")
    if recipe is None:
        return [name, "", "defined by your code"]
    stated = f"{recipe['family']}({_text(recipe['arguments'])})"
    if parameter.shape:
        return [name, "", stated]
    low, high = from_recipe(recipe).ppf([0.025, 0.975])
    # Enough digits to tell the two ends apart.
    digits = min(4 + int(math.log10(max(abs(low) / ((high - low) or math.inf), 1))), 17)
    return [name, f"{low:.{digits}g} to {high:.{digits}g}", stated]


def _settings(result: Findings) -> Html:
    run, stated = result.run, result.stated_settings
    settings = {k: _text(v) for k, v in stated.items() if v is not None and v is not False}
    record = {
        "state": f"{run.status.state}, as of {_moment(run.status.updated)}",
        "jobs sent again": f"{run.status.retries:,}",
    }
    if run.manifest.simulator_changes:
        record["simulator changed"] = ", ".join(map(_moment, run.manifest.simulator_changes))
    parts = map(definitions, (settings, record, run.manifest.versions))
    return section("Settings and versions", *parts)


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value[:6]))}{', …' if len(value) > 6 else ''}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _moment(stamp: str) -> str:
    return f"{stamp[:10]} {stamp[11:16]} UTC"
