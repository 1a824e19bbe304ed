"""The report: one page that holds all that it shows, and runs no script."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from subsim_ray.findings.markup import Html, definitions, table, tag
from subsim_ray.findings.record import Findings
from subsim_ray.findings.summary import ADJUSTED_HEADING, ADJUSTED_LEGEND
from subsim_ray.findings.verdict import Judged, Verdict
from subsim_ray.model.distributions.quantiles import from_recipe
from subsim_ray.model.errors import InputError, InputWarning, MissingExtra
from subsim_ray.model.layout import Parameter, show_params
from subsim_ray.report.files import Where, creating, target

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

Plots = Callable[[], Sequence["Plot"]]
"""Makes a page's plots. It is called only if matplotlib is installed."""

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_OPEN_ROWS = 25
_NARROW, _WIDE = (3.6, 2.7), (5.6, 2.9)
_MOST_REASONS = 10


def write_report(
    result: Findings,
    plots: Plots,
    path: Where | None,
    title: str | None,
    adjusted: Callable[[], Findings | None],
) -> Path:
    folder, method = result.run_dir, result.title
    name = title or (folder.name if folder else method)
    facts = [method] * (name != method) + [f"begun {_moment(result.run.manifest.created)}"]
    return _write_page(
        _file(path, folder), name, ", ".join(facts), _sections(result, plots, adjusted)
    )


def write_comparison(
    comparison: Judged,
    results: Mapping[str, Findings],
    plots: Plots,
    path: Where | None,
    title: str | None,
) -> Path:
    sections = _comparison(comparison, results, plots)
    return _write_page(_file(path, None), title or "Model comparison", ", ".join(results), sections)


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
    yield _verdict_section(comparison.verdict)
    yield _section("Models", definitions(summary.facts), scrolling(summary.cells()))
    yield from _plot_sections(plots)
    for name, result in results.items():
        made = {"method": result.title} | result.facts() | result.run.manifest.versions
        yield _section(f"Model: {name}", scrolling(result.summary().cells()), definitions(made))


def _sections(
    result: Findings, plots: Plots, adjusted: Callable[[], Findings | None]
) -> Iterator[Html]:
    status = result.run.status
    error = [tag("pre", status.message)] if status.state == "error" and status.message else []
    yield _verdict_section(result.verdict, *error)
    beside = adjusted()
    yield _answer(result, beside)
    if beside is not None and beside.form != "none":
        how = definitions({"adjustment": str(beside.adjustment)})
        cells = scrolling(beside.estimates().cells())
        yield _section(ADJUSTED_HEADING, _caption(ADJUSTED_LEGEND), how, cells)
        plots = partial(_with_adjusted, result, beside, plots)
    yield from _plot_sections(plots)
    if result.n_failed:
        yield _failures(result)
    if result.chain_levels:
        yield _section("Levels", scrolling(level_cells(result)))
    if result.draws_from_prior:
        yield _problem(result)
    yield _settings(result)


def _with_adjusted(result: Findings, adjusted: Findings, plots: Plots) -> list["Plot"]:
    from subsim_ray.report.plots.posterior import adjusted_plot

    return [adjusted_plot(result, adjusted), *plots()]


def _answer(result: Findings, adjusted: Findings | None) -> Html:
    summary = result.summary()
    facts = definitions(summary.facts | unadjusted_because(adjusted))
    only_prior = result.is_posterior and not result.run.history.stages
    if only_prior or not len(result.weights):
        return _section("So far", facts, _caption("There are no samples to tabulate."))
    explained = [_caption(summary.legend)] if summary.legend else []
    return _section(result.heading, facts, scrolling(summary.cells()), *explained)


def unadjusted_because(adjusted: Findings | None) -> dict[str, str]:
    """As a fact, why no adjusted posterior is shown."""
    return {"adjustment": str(adjusted.adjustment)} if adjusted and adjusted.form == "none" else {}


def level_cells(result: Findings) -> list[list[str]]:
    """The table of levels as text, heading first."""
    rows = [["level", result.bound_label, "probability", "accepted", "simulations", "failed"]]
    for level, bound in zip(result.chain_levels, result.level_bounds, strict=True):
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
    return _section(
        "Why simulations failed",
        scrolling([["reason", "count"], *rows], "reasons"),
        tag("details", tag("summary", "The first failure in full"), example),
    )


def _problem(result: Findings) -> Html:
    problem = result.run.manifest.problem
    rows = [_prior(parameter, problem.prior[parameter.name]) for parameter in result.layout]
    inferred = {parameter.name for parameter in result.layout}
    rows += [[name, "", _rule(r)] for name, r in problem.prior.items() if name not in inferred]
    facts = {"constraint": "yes" if problem.constrained else "none"}
    if result.is_posterior:
        missing = f", {len(problem.missing):,} missing" if problem.missing else ""
        facts["summary"] = "your function" if problem.identity.get("summary") else "none"
        facts["values compared"] = f"{len(problem.observed):,}{missing}"
        facts["distance"] = "−log likelihood" if result.has_noise else problem.distance
    priors = scrolling([["parameter", "central 95%", "prior, in SciPy's terms"], *rows], "priors")
    return _section("Problem", priors, definitions(facts))


def _prior(parameter: Parameter, recipe: dict[str, Any] | None) -> list[str]:
    name = f"{parameter.name} ({' × '.join(map(str, parameter.shape))})".removesuffix(" ()")
    if recipe is None:
        return [name, "", "defined by your code"]
    if "source" in recipe:
        return [name, "", recipe["source"]]
    stated = f"{recipe['family']}({_text(recipe['arguments'])})"
    if parameter.shape:
        return [name, "", stated]
    low, high = from_recipe(recipe).ppf([0.025, 0.975])
    # Enough digits to tell the two ends apart.
    digits = min(4 + int(math.log10(max(abs(low) / ((high - low) or math.inf), 1))), 17)
    return [name, f"{low:.{digits}g} to {high:.{digits}g}", stated]


def _rule(recipe: dict[str, Any] | None) -> str:
    if recipe is None:
        return "tied by your code"
    if "value" in recipe:
        return f"constant: {recipe['value']}"
    return f"tied: {recipe['scale']:g} × {recipe['tied']} {recipe['offset']:+g}"


def _settings(result: Findings) -> Html:
    run, stated = result.run, result.stated_settings
    settings = {k: _text(v) for k, v in stated.items() if v is not None and v is not False}
    record = {
        "state": f"{run.status.state}, as of {_moment(run.status.updated)}",
        "jobs sent again": f"{run.status.retries:,}",
    }
    if run.manifest.simulator_changes and not run.manifest.changes:
        record["simulator changed"] = ", ".join(map(_moment, run.manifest.simulator_changes))
    for change in run.manifest.changes:
        if change.when is not None:
            record[f"{change.part}, changed {_moment(change.when)}"] = change.details or "yes"
    parts = map(definitions, (settings, record, run.manifest.versions))
    return _section("Settings and versions", *parts)


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value[:6]))}{', …' if len(value) > 6 else ''}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _moment(stamp: str) -> str:
    return f"{stamp[:10]} {stamp[11:16]} UTC"


def _write_page(path: Path, title: str, subtitle: str, sections: Iterable[Html]) -> Path:
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),  # Or the browser would ask for one.
        tag("title", f"{title}: report"),
        tag("style", Html(style)),
    )
    header = tag("header", tag("h1", title), tag("p", subtitle))
    page = tag("html", head, tag("body", header, tag("main", *sections)), lang="en")
    with creating(path) as file:
        file.write(f"<!DOCTYPE html>\n{page}\n".encode(errors="replace"))
    return path


def _section(title: str, *parts: str) -> Html:
    return tag("section", tag("h2", title), *parts)


def _caption(text: str) -> Html:
    return tag("p", text, class_="caption")


def _verdict_section(verdict: Verdict, *more: Html) -> Html:
    parts = [tag("h2", verdict.headline), *more]
    if verdict.warnings:
        parts.append(tag("ul", *(tag("li", warning) for warning in verdict.warnings)))
    said = {
        "What it is worth": [verdict.worth],
        "Notes": verdict.notes,
        "What next": verdict.advice,
    }
    for heading, notes in said.items():
        if any(notes):
            parts += [tag("h3", heading), *(tag("p", note) for note in notes)]
    return tag("section", *parts, class_=f"verdict {verdict.grade}")


def scrolling(cells: Sequence[Sequence[str]], style: str = "") -> Html:
    """A table that scrolls sideways on a narrow screen. The rest of a long one is folded away."""

    def box(rows: Sequence[Sequence[str]]) -> Html:
        return tag("div", table([cells[0], *rows]), class_=f"scroll {style}", tabindex="0")

    if len(cells) <= _OPEN_ROWS + 6:
        return box(cells[1:])
    rest = cells[_OPEN_ROWS + 1 :]
    folded = tag("details", tag("summary", f"{len(rest):,} more rows"), box(rest))
    return tag("div", box(cells[1 : _OPEN_ROWS + 1]), folded)


def _plot_sections(plots: Plots) -> list[Html]:
    """A section for each plot that has panels."""
    try:
        from subsim_ray.report.plots.canvas import picture
    except MissingExtra as error:
        warnings.warn(f"The report has no plots. {error}", InputWarning, stacklevel=6)
        return [_section("Plots", tag("p", f"There are none. {error}"))]
    sections = []
    for plot in plots():
        pictures = []
        for panel in plot.panels:
            image = tag("img", src=picture(panel, _NARROW), alt=panel.text)
            if panel.wide:  # Shrunk to a phone's width, a wide picture could not be read.
                wide = tag("source", media="(min-width: 32rem)", srcset=picture(panel, _WIDE))
                image = tag("picture", wide, image)
            pictures.append(image)
        if pictures:
            is_wide = plot.panels[0].wide
            # The caption takes the place that a short row of pictures leaves.
            beside = len(pictures) <= (1 if is_wide else 2)
            style = " ".join(["panels", *["wide"] * is_wide, *["beside"] * beside])
            grid = tag("div", _caption(plot.caption), *pictures, class_=style)
            sections.append(_section(plot.title, grid))
    return sections
