"""A run's report: the verdict, the table, the plots, and how the run was made."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from subsim_ray.model.errors import InputError
from subsim_ray.model.layout import Parameter, show_params
from subsim_ray.model.quantiles import from_recipe
from subsim_ray.results.compare import Comparison
from subsim_ray.results.files import Where, target
from subsim_ray.results.kinds import bound_name, has_noise, kind_of, level_bounds
from subsim_ray.results.markup import Html, definitions, tag
from subsim_ray.results.page import (
    caption,
    plot_sections,
    scrolling,
    section,
    verdict_section,
    write_page,
)
from subsim_ray.results.prediction import Prediction
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.results.result import Result
from subsim_ray.results.verdict import verdict_of

_MOST_REASONS = 10
_MEANINGS = {
    "mcse": (
        "2.5% to 97.5% is the central 95% interval. ess is the effective sample size, and mcse the "
        "Monte Carlo error of the mean: ±1.96 of it is a 95% interval for the mean that an endless "
        "run would give."
    ),
    "mean rank": (
        "The first three columns say how often a central interval held the truth. The mean rank "
        "should be 0.5, and error/sd, the real error over the stated one, 1. sd/prior is how far "
        "the data narrowed the prior, and p the chance of such ranks from a right inference."
    ),
}


def write_report(subject: Result | Comparison, path: Where | None, title: str | None) -> Path:
    folder = subject.run_dir if isinstance(subject, Result) else None
    if path is None:
        if folder is None:
            raise InputError('There is no run folder to write to. Name a file: report("run.html").')
        path = folder / "report.html"
    file = target(path, "a report", ".html", ".htm")
    if isinstance(subject, Comparison):
        names = ", ".join(subject.results)
        return write_page(file, title or "Model comparison", names, _comparison(subject))
    method = kind_of(subject).title
    name = title or (folder.name if folder else method)
    facts = [method] * (name != method) + [f"begun {_moment(subject.run.manifest.created)}"]
    return write_page(file, name, ", ".join(facts), _sections(subject))


def _comparison(comparison: Comparison) -> Iterator[Html]:
    summary = comparison.summary()
    yield verdict_section(verdict_of(comparison))
    yield section("Models", definitions(summary.facts), scrolling(summary.cells()))
    yield from plot_sections(comparison)
    for name, result in comparison.results.items():
        made = {"method": kind_of(result).title} | result.facts() | result.run.manifest.versions
        yield section(f"Model: {name}", scrolling(result.summary().cells()), definitions(made))


def _sections(result: Result) -> Iterator[Html]:
    status = result.run.status
    error = [tag("pre", status.message)] if status.state == "error" and status.message else []
    yield verdict_section(verdict_of(result), *error)
    yield _answer(result)
    yield from plot_sections(result)
    if result.n_failed:
        yield _failures(result)
    if result.levels:
        yield section("Levels", scrolling(level_cells(result)))
    if not isinstance(result, Prediction):  # Its parameters come from a posterior.
        yield _problem(result)
    yield _settings(result)


def _answer(result: Result) -> Html:
    summary = result.summary()
    facts = definitions(summary.facts)
    only_prior = kind_of(result).is_posterior and not result.run.history.stages
    if only_prior or not len(result.weights):
        return section("So far", facts, caption("There are no samples to tabulate."))
    cells = summary.cells()
    explained = [caption(text) for column, text in _MEANINGS.items() if column in cells[0][1:]]
    return section(kind_of(result).heading, facts, scrolling(cells), *explained)


def level_cells(result: Result) -> list[list[str]]:
    """The table of levels as text, heading first."""
    rows = [["level", bound_name(result), "probability", "accepted", "simulations", "failed"]]
    for level, bound in zip(result.levels, level_bounds(result), strict=True):
        rates = [f"{level.probability:.3g}", f"{level.acceptance_rate:.0%}"]
        counts = [f"{level.n_simulations:,}", f"{level.n_failed:,}"]
        rows.append([str(level.index), f"{bound:.4g}", *rates, *counts])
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
    # Enough digits to tell the two ends apart.
    digits = min(4 + int(math.log10(max(abs(low) / ((high - low) or math.inf), 1))), 17)
    return [name, f"{low:.{digits}g} to {high:.{digits}g}", stated]


def _settings(result: Result) -> Html:
    run = result.run
    stated = run.manifest.settings | asdict(run.status.goal)
    if isinstance(result, FailureResult):  # The run holds its threshold as a tolerance.
        stated |= {"tolerance": None, "threshold": result.threshold}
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
