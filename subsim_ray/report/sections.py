"""The tables of a report: the verdict, the answer, and how the run went."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from subsim_ray.findings.markup import Html, definitions, tag
from subsim_ray.findings.record import Findings
from subsim_ray.findings.summary import ADJUSTED_HEADING, ADJUSTED_LEGEND, Summary
from subsim_ray.findings.verdict import Verdict
from subsim_ray.model.layout import show_params
from subsim_ray.presentation.code import spelt
from subsim_ray.report import learned
from subsim_ray.report.layout import caption, moment, named, scrolling, section
from subsim_ray.report.study import span

_MOST_REASONS = 10
_MOST_NARROWED = 100
_LARGEST_MATRIX = 10


def verdict_section(verdict: Verdict, *more: Html) -> Html:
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


def has_samples(result: Findings) -> bool:
    """Whether there are any, and more than the prior's."""
    return len(result.weights) > 0 and bool(result.run.history.stages or not result.is_posterior)


def answer_section(result: Findings, summary: Summary, adjusted: Findings | None) -> Html:
    facts = definitions(summary.facts | unadjusted_because(adjusted))
    if not has_samples(result):
        return section("So far", facts, caption("There are no samples to tabulate."))
    explained = [caption(summary.legend)] if summary.legend else []
    return section(result.view.heading, facts, estimates(summary), *explained)


def adjusted_section(adjusted: Findings) -> Html:
    how = definitions({"adjustment": str(adjusted.adjustment)})
    text = caption(ADJUSTED_LEGEND)
    return section(ADJUSTED_HEADING, text, how, estimates(adjusted.estimates()))


def unadjusted_because(adjusted: Findings | None) -> dict[str, str]:
    """As a fact, why no adjusted posterior is shown."""
    return {"adjustment": str(adjusted.adjustment)} if adjusted and adjusted.form == "none" else {}


def estimates(summary: Summary, *, derived: bool = False) -> Html:
    """The rows of the parameters, or else those of the derived quantities."""
    head, *cells = summary.cells()
    rows = [
        [named(summary.labels, name), *figures]
        for name, (_, *figures) in zip(summary, cells, strict=True)
        if (name in summary.derived) == derived
    ]
    return scrolling([["quantity" if derived else head[0], *head[1:]], *rows])


def derived_table(summary: Summary) -> Iterator[Html]:
    if summary.derived:
        yield caption("What the simulator gave beyond the data, at the samples.")
        yield estimates(summary, derived=True)


def narrowing_section(result: Findings) -> Html:
    columns, names = learned.most_learned(result, _MOST_NARROWED), result.layout.labels
    rows: list[list[str]] = [["parameter", "how much", "prior left", "prior", result.view.legend]]
    for column, found in zip(columns, learned.narrowings(result, columns), strict=True):
        left = f"{100 * found.share:.2g}%" if found.share < 0.995 else "100%"
        left = f"under {100 * found.least:.1g}%" if found.share < found.least < 0.095 else left
        left = "n/a" if np.isnan(found.share) else left
        word = tag("span", found.word, class_=f"mark {found.word}")
        own = named(result.labels, names[column])
        rows.append([own, word, left, span(found.before), span(found.after)])
    text = (
        "The last two columns are central 95% intervals. “Prior left” is the share of the prior "
        "that lies within the last: about 95% where the samples only repeat the prior, and the "
        "smaller, the further they depart from it."
    )
    if len(columns) < len(names):
        text += (
            f" Of {len(names):,} parameters, these {len(columns)} moved furthest from the prior."
        )
    return section(result.view.informed, scrolling(rows), caption(text))


def correlation_table(result: Findings) -> Iterator[Html]:
    names = result.layout.labels
    if len(names) < 2:
        return
    rows: list[list[str]]
    if len(names) <= _LARGEST_MATRIX:
        matrix = learned.correlations(result)[1]
        rows = [["", *names[:-1]]]
        for row in range(1, len(names)):
            blank = [""] * (len(names) - 1 - row)
            rows.append([names[row], *map(_shaded, matrix[row, :row]), *blank])
    else:
        pairs = learned.strongest_pairs(result, _LARGEST_MATRIX)
        rows = [["strongest pairs", "correlation"]]
        rows += [[f"{names[x]} and {names[y]}", _shaded(value)] for x, y, value in pairs]
    yield scrolling(rows, "matrix")
    ess = result.moments.ess.min()
    chance = (
        f" With these samples, chance alone gives up to about ±{2 / ess**0.5:.2f}."
        if ess > 4
        else ""
    )
    yield caption(
        "Near 1 or −1, two parameters move together, and a change in one makes up for a change in "
        f"the other. A curved dependence may show as 0.{chance}"
    )


def _shaded(correlation: float) -> Html:
    if np.isnan(correlation):
        return tag("span", "n/a", class_="cell")
    colour = "31 95 158" if correlation > 0 else "217 101 13"
    digits = 2 if abs(correlation) < 0.99 else 3
    shade = f"background:rgb({colour} / {0.45 * abs(correlation):.2f})"
    return tag("span", f"{round(correlation, digits) + 0:.{digits}f}", class_="cell", style=shade)


def failures_section(result: Findings) -> Html:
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


def levels_section(result: Findings) -> Html:
    text = (
        f"A level is one step towards the answer. It tightens the {result.view.bound_label}, keeps "
        "the samples that still meet it, and moves them about to make new ones. “Probability” is "
        "the share of the prior that meets it, and “accepted” the share of the moves that did."
    )
    return section("Levels", caption(text), scrolling(level_cells(result)))


def level_cells(result: Findings) -> list[list[str]]:
    """The table of levels as text, heading first."""
    rows = [["level", result.view.bound_label, "probability", "accepted", "simulations", "failed"]]
    for level, bound in zip(result.chain_levels, result.view.level_bounds, strict=True):
        rates = [f"{level.probability:.3g}", f"{level.acceptance_rate:.0%}"]
        counts = [f"{level.n_simulations:,}", f"{level.n_failed:,}"]
        rows.append([str(level.index), f"{bound:.4g}", *rates, *counts])
    return rows


def settings_section(result: Findings) -> Html:
    run, stated = result.run, result.view.stated_settings
    settings = {k: spelt(v) for k, v in stated.items() if v is not None and v is not False}
    record = {
        "state": f"{run.status.state}, as of {moment(run.status.updated)}",
        "jobs repeated for a lost worker": f"{run.status.retries:,}",
    }
    if run.manifest.simulator_changes and not run.manifest.changes:
        record["simulator changed"] = ", ".join(map(moment, run.manifest.simulator_changes))
    for change in run.manifest.changes:
        if change.when is not None:
            record[f"{change.part}, changed {moment(change.when)}"] = change.details or "yes"
    parts = map(definitions, (settings, record, run.manifest.versions))
    return section("Settings and versions", *parts)
