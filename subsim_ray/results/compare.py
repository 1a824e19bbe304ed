"""Posterior probabilities of models, from the evidence of their runs."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from subsim_ray.findings.curves import ModelCurve
from subsim_ray.findings.summary import Rows, Summary, rows_of
from subsim_ray.findings.verdict import Judged
from subsim_ray.model.checks import changeable, number
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats
from subsim_ray.report.files import Where
from subsim_ray.report.page import write_comparison
from subsim_ray.results.comparable import check_comparable
from subsim_ray.results.loading import load
from subsim_ray.results.result import Result

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

_CURVE_POINTS = 40
_ERROR_DRAWS = 4000
_ENOUGH_INTERVAL = 0.2
_COLUMNS = {
    "prior": ".3g",
    "probability": ".3g",
    "error": ".2g",
    "2.5%": ".3g",
    "97.5%": ".3g",
    "log evidence": ".3f",
    "log error": ".2g",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Judged):
    """How probable each model is, given that one of them made the data.

    Attributes
    ----------
    results, prior
        Each model's run, and its prior probability.
    tolerance
        The common tolerance; None for marginal likelihoods.
    """

    results: dict[str, Result]
    prior: dict[str, float]
    tolerance: float | None
    _allowed: tuple[str, ...] = ()

    @property
    def probabilities(self) -> dict[str, float]:
        """The posterior probability of each model, by name."""
        return self._column("probability")

    @property
    def errors(self) -> dict[str, float]:
        """The Monte Carlo standard error of each probability."""
        return self._column("error")

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """A 95% interval for each probability, which unlike ± error holds near 0 and 1 too."""
        return {name: (row["2.5%"], row["97.5%"]) for name, row in self._rows.items()}

    @property
    def log_evidence(self) -> dict[str, float]:
        """The difference of two is the log Bayes factor."""
        return self._column("log evidence")

    @property
    def log_evidence_se(self) -> dict[str, float]:
        """The standard error of each `log_evidence`."""
        return self._column("log error")

    @property
    def best(self) -> str:
        """The name of the most probable model."""
        probabilities = self.probabilities
        return max(probabilities, key=lambda name: probabilities[name])

    def curve(self) -> ModelCurve:
        """The probabilities from `tolerance` up to where half of every prior lies within."""
        if self.tolerance is None:
            raise InputError("Marginal likelihoods have no tolerance, so there is no curve.")
        tolerances = self._tolerances(self.tolerance)
        rows = [Comparison(self.results, self.prior, t)._rows for t in tolerances.tolist()]
        columns = [
            {name: np.array([row[name][column] for row in rows]) for name in self.results}
            for column in ("probability", "2.5%", "97.5%")
        ]
        return ModelCurve(tolerances, *columns)

    def facts(self) -> dict[str, str]:
        """The headline figures as text, by label."""
        odds = {n: math.log(self.prior[n]) + log for n, log in self.log_evidence.items()}
        best, second = sorted(odds, key=lambda name: -odds[name])[:2]
        gap = self.log_evidence[best] - self.log_evidence[second]
        error = math.hypot(self.log_evidence_se[best], self.log_evidence_se[second])
        clear = not odds[best] - odds[second] < 1.96 * error
        basis = "marginal likelihoods"
        found = {
            "compared by": basis if self.tolerance is None else f"tolerance {self.tolerance:.4g}",
            "most probable": best + ("" if clear else f", but within the error of {second}"),
        }
        if math.isfinite(gap):
            factor = f"{math.exp(gap):.3g} " if gap < 700 else ""
            found["Bayes factor"] = f"{factor}over {second} (log {gap:.2f} ± {error:.2g})"
        return found

    @property
    def warnings(self) -> list[str]:
        """Each reason to doubt the probabilities, those of the runs included."""
        notes = [f"{name}: {text}" for name, run in self.results.items() for text in run.warnings]
        for name, row in self._rows.items():
            if not row["log error"] < 0.5:
                notes.append(
                    f"{name}: its evidence here rests on few simulations or none, so its "
                    "probability is rough. Run it further, or compare at a larger tolerance."
                )
        return [*self._allowed, *notes, *self._drift()]

    @property
    def advice(self) -> list[str]:
        """Where such probabilities mislead, however precise they are."""
        problems = [result.run.manifest.problem for result in self.results.values()]
        notes = [
            "Check the best model with `predict`, since the best of poor models still wins. "
            "Evidence falls as a prior widens, so try other plausible priors too."
        ]
        if problems[0].identity["summary"]:
            notes.append(
                "These probabilities are given the summary, not the data. A summary that suffices "
                "for each model's parameters can still fail to tell the models apart."
            )
        if any(problem.noise == "custom" for problem in problems):
            notes.append("Make sure that your noise function keeps its normalising constants.")
        return notes

    def summary(self) -> Summary:
        """The table of the models."""
        notes = self.facts(), self.warnings, self.advice
        return Summary(self._rows, *notes, "model", _COLUMNS, legend="")

    def report(self, path: Where | None = None, *, title: str | None = None) -> Path:
        """Write one self-contained HTML page."""
        return write_comparison(self, self.results, lambda: [self.models_plot()], path, title)

    def models_plot(self) -> "Plot":
        """What `plots.models` draws."""
        from subsim_ray.report.plots.curves import models_plot

        curve = None if self.tolerance is None else self.curve()
        return models_plot(self.probabilities, self.intervals, curve)

    def _worth(self) -> tuple[str, bool]:
        best, (low, high) = self.best, self.intervals[self.best]
        spread = f" (95% interval {low:.3g} to {high:.3g})" if math.isfinite(low) else ""
        worth = (
            f"The most probable model is {best}, at {self.probabilities[best]:.3g}{spread}, "
            "given that one of these models made the data."
        )
        return worth, high - low > _ENOUGH_INTERVAL

    def _column(self, column: str) -> dict[str, float]:
        return {name: row[column] for name, row in self._rows.items()}

    @cached_property
    def _rows(self) -> Rows:
        estimates = [
            (result.log_evidence, result.log_evidence_se)
            if self.tolerance is None
            else result.evidence_at(self.tolerance)
            for result in self.results.values()
        ]
        (logs, errors), prior = np.array(estimates).T, np.array(list(self.prior.values()))
        if not np.isfinite(logs).any():
            raise InputError(
                "No run has a simulation that meets the data so closely. Compare at a larger "
                "tolerance, or run the models further."
            )
        # The errors of the logarithms are about normal; those of the probabilities are not.
        scores = np.random.default_rng(0).standard_normal((_ERROR_DRAWS, len(logs)))
        odds = logs + np.log(prior)
        spread = special.softmax(odds + np.where(np.isfinite(logs), errors, 0) * scores, axis=1)
        unknown = 0.0 if np.isfinite(logs).all() else np.nan
        doubt = np.vstack([spread.std(axis=0), *np.quantile(spread, [0.025, 0.975], axis=0)])
        table = np.vstack([prior, special.softmax(odds), doubt + unknown, logs, errors])
        return rows_of(self.results, _COLUMNS, table)

    def _tolerances(self, lowest: float) -> Floats:
        tables = [result.run.history.table for result in self.results.values()]
        first = [table.distance[(table.stage == 0) & (table.distance < np.inf)] for table in tables]
        highest = max([lowest, *(float(np.median(found)) for found in first if len(found))])
        space = np.geomspace if lowest > 0 else np.linspace
        return np.unique(np.clip(space(lowest, highest, _CURVE_POINTS), lowest, highest))

    def _drift(self) -> list[str]:
        """Whether the last threefold fall of the evidence still moved the best's probability."""
        if not self.tolerance:
            return []
        best, now = self.best, self._rows[self.best]
        for tolerance in self._tolerances(self.tolerance).tolist():
            if self.results[best].evidence_at(tolerance)[0] < now["log evidence"] + math.log(3):
                continue
            before = Comparison(self.results, self.prior, tolerance)._rows[best]
            chance = 3 * math.hypot(now["error"], before["error"])
            if not abs(now["probability"] - before["probability"]) > max(chance, 0.05):
                break
            return [
                f"The probabilities have not settled: that of {best} was "
                f"{before['probability']:.2f} at tolerance {tolerance:.4g}, and is "
                f"{now['probability']:.2f} now. Run every model to a lower tolerance."
            ]
        return []


def compare(
    results: Mapping[str, Result | str | os.PathLike[str]],
    prior_odds: Mapping[str, float] | None = None,
    tolerance: float | None = None,
    *,
    allow_changed: Collection[str] | str | bool = (),
) -> Comparison:
    """Weigh models of the same data against each other. It costs no simulation.

    Parameters
    ----------
    results
        For each model's name, its result or run folder. The runs may differ in method, but not
        in data, summary or distance.
    prior_odds
        A positive weight for each model. Equal unless given.
    tolerance
        Unless given, the lowest that every run reached. Runs with a noise model or a learned
        likelihood have none, and are compared by their marginal likelihoods.
    allow_changed
        "summary" or "distance", if the runs' functions are written differently and do the same.
    """
    if not isinstance(results, Mapping) or len(results) < 2:
        raise InputError('Give at least two models by name, as in compare({"a": a, "b": b}).')
    found = {str(name): _result(name, result) for name, result in results.items()}
    notes = check_comparable(found, changeable(allow_changed))
    if not next(iter(found.values())).is_abc:
        if tolerance is not None:
            raise InputError("Runs with a noise model or emulate have no tolerance. Leave it out.")
    elif tolerance is None:
        tolerance = max(result.tolerance for result in found.values())
    else:
        tolerance = number("tolerance", tolerance)
    comparison = Comparison(found, _prior(list(found), prior_odds), tolerance, tuple(notes))
    comparison.probabilities  # noqa: B018 (an error belongs to this call, not to a later look)
    return comparison


def _result(name: str, result: Any) -> Result:
    if isinstance(result, str | os.PathLike):
        return load(result)
    if not isinstance(result, Result):
        raise InputError(f"{name!r} is a {type(result).__name__}. Give a result or a run folder.")
    return result


def _prior(names: list[str], odds: Mapping[str, float] | None) -> dict[str, float]:
    odds = dict.fromkeys(names, 1.0) if odds is None else odds
    if not isinstance(odds, Mapping) or set(odds) != set(names):
        raise InputError(f"prior_odds must give a weight to each of {', '.join(names)}, by name.")
    for name, weight in odds.items():
        if number(f"The prior odds of {name!r}", weight) <= 0:
            raise InputError(f"The prior odds of {name!r} must be above 0, and are {weight!r}.")
    return {name: odds[name] / sum(odds.values()) for name in names}
