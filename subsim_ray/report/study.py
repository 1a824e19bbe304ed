"""The part of a report that says what was run on what."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

from subsim_ray.findings.markup import Html, definitions, tag
from subsim_ray.findings.record import Findings
from subsim_ray.model.distributions.quantiles import from_recipe
from subsim_ray.model.errors import InputWarning
from subsim_ray.model.labels import ALONG, OBSERVED, PERFORMANCE, SUMMARY
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.model.types import Floats
from subsim_ray.presentation.code import spelt
from subsim_ray.presentation.records import Presentation
from subsim_ray.report.layout import caption, named, scrolling, section

_DIGITS = 16
_MOST_FILES = 200
_ASKED = ("tolerance", "threshold", "max_simulations", "target_ess", "seed")


def study_section(result: Findings, title: str = "The study") -> Html:
    problem = result.run.manifest.problem
    shown, parts = (
        problem.presentation,
        [caption(result.view.study_note)] * bool(result.view.study_note),
    )
    if problem.shown is None:
        parts.append(
            caption(
                "An earlier release wrote this run folder, and recorded no names, files or units. "
                "Run the same again to add them: a finished run needs no further simulation."
            )
        )
    own = {name: _facts(result, each.account.facts) for name, each in shown.experiments.items()}
    asked = {key: result.view.stated_settings.get(key) for key in _ASKED}
    limits = spelt({key: value for key, value in asked.items() if value is not None})
    method = f"{result.view.title}: {limits}" if limits else result.view.title
    shared = own.pop("", {}) | _facts(result, shown.shared.facts) | {"method": method}
    for name, facts in own.items():
        label = shown.labels.label(name)
        heading = f"Experiment {name}: {label}" if label else f"Experiment {name}"
        parts += [tag("h3", heading), definitions(facts, "lines")]
    parts += [*[tag("h3", "For all experiments")] * bool(own), definitions(shared, "lines")]
    if result.view.draws_from_prior:
        parts += [tag("h3", "Priors"), *_priors(result, shown)]
    if shown.files:
        parts += [tag("h3", "Files"), *_files(shown)]
    return section(title, *parts)


def span(ends: Floats) -> str:
    """An interval, with enough digits to tell its ends apart."""
    low, high = ends
    if not math.isfinite(high - low):
        return "n/a"
    digits = min(3 + int(math.log10(max(abs(low) / ((high - low) or math.inf), 1))), 17)
    texts = [f"{float(f'{end:.{digits}g}'):.{max(digits, 5)}g}" for end in ends]
    return " to ".join(texts)


def warn_of_stray_labels(result: Findings) -> None:
    """Only now is it known what the simulator gives, and so which names are slips."""
    problem = result.run.manifest.problem
    shown, derived = problem.presentation, result.run.history.table.derived
    stated = [*shown.labels.labels, *shown.labels.units]
    if not stated or not result.view.draws_from_prior or not result.run.history.stages:
        return
    names = {OBSERVED, SUMMARY, ALONG, PERFORMANCE, *problem.prior, *(problem.names or ())}
    names |= {*result.layout.labels, *(derived.labels + derived.left_out if derived else ())}
    for own in shown.experiments.values():
        for series in own.compared + own.raw:
            names |= {series.name, series.along, *(series.x if series.kind == "names" else ())}
    names |= {name.partition("[")[0] for name in names}
    known = names | {f"{experiment}.{name}" for experiment in shown.experiments for name in names}
    for name in dict.fromkeys(stated):
        if name not in known:
            warnings.warn(
                f"There is a label or unit for {name!r}, and nothing in this run has that name. "
                f"{did_you_mean(name, names)}The report leaves it out.",
                InputWarning,
                stacklevel=4,
            )


def _facts(result: Findings, facts: dict[str, str]) -> dict[str, str]:
    """Without what an older folder holds only in the place of data."""
    if result.is_posterior or result.run.manifest.problem.shown is not None:
        return facts
    return {key: text for key, text in facts.items() if key in ("simulator", "constraint")}


def _priors(result: Findings, shown: Presentation) -> Iterator[Html]:
    problem = result.run.manifest.problem
    shapes = {parameter.name: parameter.shape for parameter in result.layout}
    rows: list[list[str]] = [["parameter", "prior", "central 95%"]]
    for name, written in shown.priors.items():
        size = " × ".join(map(str, shapes.get(name, ())))
        heading = named(shown.labels, name, f"{name} [{size} values]" if size else name)
        rows.append([heading, written, "" if size else _central(problem.prior[name])])
    yield scrolling(rows, "words priors")
    if problem.constrained:
        yield caption("The constraint then restricts these, which the intervals leave out.")


def _central(recipe: dict[str, Any] | None) -> str:
    if recipe is None or "family" not in recipe or "source" in recipe:
        return ""
    return span(from_recipe(recipe).ppf([0.025, 0.975]))


def _files(shown: Presentation) -> Iterator[Html]:
    rows: list[list[str]] = [["file", "used as", "SHA-256 begins"]]
    for file in shown.files[:_MOST_FILES]:
        rows.append([file.name, file.role, tag("code", file.digest[:_DIGITS], title=file.digest)])
    yield scrolling(rows, "words")
    more = len(shown.files) - _MOST_FILES
    yield caption(
        "As they were when the run was last started; sha256sum gives the same digits for the same "
        "file. Installed programs and libraries, and modules that the code imports, are not listed."
        + f" manifest.json in the run folder has {more:,} more."
        * (more > 0)
    )
