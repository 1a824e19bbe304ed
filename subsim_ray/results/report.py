"""A run's report: the verdict, the table, the plots, and how the run was made."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.model.layout import Parameter, show_params
from subsim_ray.model.quantiles import from_recipe
from subsim_ray.results.files import Where, target
from subsim_ray.results.kinds import bound_name, has_noise, kind_of
from subsim_ray.results.markup import Html, definitions, tag
from subsim_ray.results.page import (
    caption,
    plot_sections,
    scrolling,
    section,
    verdict_section,
    write_page,
)
from subsim_ray.results.result import Result
from subsim_ray.results.summary import COLUMNS

_MOST_REASONS = 10
_COLUMNS_MEAN = (
    "2.5% to 97.5% is the central 95% interval. ess is the effective sample size, and mcse the "
    "Monte Carlo error of the mean: ±1.96 of it is a 95% interval for the mean that an endless "
    "run would give."
)


def write_report(result: Result, path: Where | None = None, title: str | None = None) -> Path:
    if path is None:
        if result.run_dir is None:
            raise InputError('This run kept no folder. Name the file: report("report.html").')
        path = result.run_dir / "report.html"
    file = target(path, "a report", ".html", ".htm")
    run, method = result.run, kind_of(result).title
    name = title or (result.run_dir.name if result.run_dir else method)
    facts = [method] * (name != method) + [f"begun {_moment(run.manifest.created)}"]
    return write_page(file, name, ", ".join(facts), list(_sections(result)))


def _sections(result: Result) -> Iterator[Html]:
    status = result.run.status
    error = [tag("pre", status.message)] if status.state == "error" and status.message else []
    yield verdict_section(result.verdict, *error)
    yield _answer(result)
    yield from plot_sections(result)
    if result.n_failed:
        yield _failures(result)
    if result.levels:
        yield section("Levels", scrolling(level_cells(result)))
    yield _problem(result)
    yield _settings(result)


def _answer(result: Result) -> Html:
    summary = result.summary()
    facts = definitions(summary.facts)
    if not (len(result.weights) and result.run.history.stages):
        return section("So far", facts, caption("There are no samples to tabulate yet."))
    cells = summary.cells()
    explained = [caption(_COLUMNS_MEAN)] if tuple(cells[0][1:]) == COLUMNS else []
    return section(kind_of(result).heading, facts, scrolling(cells), *explained)


def level_cells(result: Result) -> list[list[str]]:
    """The table of levels as text, heading first."""
    rows = [["level", bound_name(result), "probability", "accepted", "simulations", "failed"]]
    for level in result.levels:
        rates = [f"{level.probability:.3g}", f"{level.acceptance_rate:.0%}"]
        counts = [f"{level.n_simulations:,}", f"{level.n_failed:,}"]
        rows.append([str(level.index), f"{level.tolerance:.4g}", *rates, *counts])
    return rows


def _failures(result: Result) -> Html:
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


def _problem(result: Result) -> Html:
    problem = result.run.manifest.problem
    rows = [_prior(parameter, problem.prior[parameter.name]) for parameter in result.layout]
    facts = {"constraint": "yes" if problem.constrained else "none"}
    if kind_of(result).is_posterior:
        missing = f", {len(problem.missing):,} missing" if problem.missing else ""
        facts["summary"] = "your function" if problem.identity.get("summary") else "none"
        facts["values compared"] = f"{len(problem.observed):,}{missing}"
        facts["distance"] = "−log likelihood" if has_noise(result) else problem.distance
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
    return [name, f"{low:.4g} to {high:.4g}", stated]


def _settings(result: Result) -> Html:
    run = result.run
    stated = run.manifest.settings | asdict(run.status.goal)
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
