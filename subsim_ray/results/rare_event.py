"""A failure probability, and what it is worth."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from subsim_ray.findings import reliability
from subsim_ray.findings.checks import AMPLE_ESS, cost_facts
from subsim_ray.findings.curves import ExceedanceCurve
from subsim_ray.findings.samples import Samples
from subsim_ray.findings.stops import in_words
from subsim_ray.findings.summary import Summary
from subsim_ray.findings.view import View
from subsim_ray.method.columns import Summaries
from subsim_ray.method.rare_event import as_counted, scaled, threshold_of, tolerance_of
from subsim_ray.method.records import History, Population
from subsim_ray.method.reliability import elsewhere
from subsim_ray.method.reliability.criterion import Criterion
from subsim_ray.method.reliability.regions import Regions, regions_of
from subsim_ray.method.subsim.levels import (
    LevelStage,
    enclosing_levels,
    level_stages,
    levels_within,
    log_evidence_sd,
)
from subsim_ray.model.checks import number
from subsim_ray.model.labels import PERFORMANCE, Labels
from subsim_ray.model.layout import show_params
from subsim_ray.model.types import Floats
from subsim_ray.results.reliability.anatomy import Anatomy
from subsim_ray.stats import genealogy
from subsim_ray.stats.weights import equal_weights
from subsim_ray.store.run import Run

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

_FEWEST_FAILING = 10
_FEWEST_ANCESTORS = 6
_ROUGH_COV = 0.3
_POINTS_PER_LEVEL = 8


def failing(run: Run, tolerance: float | None) -> Population:
    """The samples beyond a threshold, which is given as a tolerance."""
    stages = run.history.stages
    if tolerance is None:  # The status is lost, and the threshold with it.
        tolerance = stages[-1].population.tolerance if stages else math.nan
    if not stages:  # The first simulations to finish are no fair sample.
        none = np.zeros(0, dtype=np.int64)
        return Population(none, equal_weights(0), none, tolerance, -math.inf, math.nan)
    # Its moves suit tails, and its c.o.v. and interval are built on the plain spread.
    history = _counted(run)
    found = levels_within(history, tolerance)
    return replace(found, log_evidence_se=log_evidence_sd(history, tolerance))


class FailureResult(Anatomy):
    """The probability that the performance passes a threshold. `samples` are those that do."""

    @property
    def direction(self) -> str:
        """Whether failure lies "above" or "below" the threshold."""
        return str(self.run.manifest.settings["direction"])

    @property
    def threshold(self) -> float:
        """The value that a failing performance passes; for a system, 0 of its worst margin."""
        return threshold_of(self.tolerance, self.direction)

    @property
    def probability(self) -> float:
        """NaN if no sample has failed, since 0 would mislead. `interval` then bounds it."""
        return self.evidence if len(self.weights) else math.nan

    @property
    def cov(self) -> float:
        """The estimate's standard error as a share of it, allowing for related samples."""
        return math.sqrt(math.expm1(self.log_evidence_se**2))

    @property
    def interval(self) -> tuple[float, float]:
        """A 95% interval for the probability."""
        if len(self.weights):
            return _interval(self.sampled)
        if not self.run.history.stages:
            return 0.0, 1.0
        first, *others = enclosing_levels(self.run.history, self.tolerance)
        # The rule of three, with each chain taken as one trial.
        share = 3 / len((others or [first])[-1].states)
        return 0.0, min(share, 1.0) * (_interval(others[-1].population)[1] if others else 1.0)

    @property
    def reliable(self) -> bool:
        """Whether `probability` and `cov` can be taken as stated. If not, `warnings` says why."""
        return not any(self._doubts()) and not (
            self._n_without_answer and self._no_answer == "safe"
        )

    @property
    def criterion(self) -> Criterion:
        return _system(self.run) or Criterion((self.threshold,), (self.direction,))

    @property
    def performance(self) -> Floats:
        """That of each sample; NaN for a failed simulation that counts as a failure."""
        return self.sample_summaries[:, 0]

    @property
    def level_thresholds(self) -> list[float]:
        """The threshold of each of `levels`."""
        return [threshold_of(level.tolerance, self.direction) for level in self.levels]

    def at(self, threshold: float) -> "FailureResult":
        """The result for another threshold, from the same simulations."""
        population = failing(self.run, tolerance_of(number("threshold", threshold), self.direction))
        return replace(self, sampled=Samples.simulated(self.run.history.table, population))

    def curve(self) -> ExceedanceCurve:
        """The exceedance curve, as far as ten samples support it."""
        history = _counted(self.run)
        levels, tolerances = level_stages(history), [self.tolerance]
        for level, deeper in zip(levels, [*history.of(LevelStage), None], strict=False):
            ranked = np.sort(history.table.distance[level.states.ravel()])
            fewest = deeper.fraction * len(ranked) if deeper else _FEWEST_FAILING
            ranks = np.geomspace(len(ranked), fewest, _POINTS_PER_LEVEL * (1 if deeper else 2))
            found = ranked[np.minimum(ranks.astype(int), len(ranked)) - 1]
            tolerances += np.nextafter(found[np.isfinite(found)], -np.inf).tolist()
        populations = [failing(self.run, t) for t in sorted(set(tolerances), reverse=True)]
        rows = [
            (threshold_of(p.tolerance, self.direction), math.exp(p.log_evidence), *_interval(p))
            for p in populations
            if len(p.rows)
        ]
        return ExceedanceCurve(*np.array(rows).reshape(-1, 4).T)

    def facts(self) -> dict[str, str]:
        low, high = self.interval
        found = {"failure": self._event}
        if len(self.weights):
            found |= {
                "probability": f"{self.probability:.3g} (95% interval {low:.2g} to {high:.2g})",
                "c.o.v.": f"{self.cov:.2f}" + ("" if self.reliable else " (unreliable)"),
                "failing samples": f"{len(self.weights):,}",
            }
            found |= self._handed_on()
        else:
            found["probability"] = "unknown" + f", but likely below {high:.2g}" * (high < 1)
        return found | cost_facts(self)

    def summary(self) -> Summary:
        found = super().summary()
        cov = "c.o.v. is the probability's standard error, as a share of it."
        return replace(found, legend=f"{cov} {found.legend}")

    @property
    def notes(self) -> list[str]:
        return [*super().notes, *self._not_ruled_out()]

    @property
    def advice(self) -> list[str]:
        if self.stop_reason != "threshold" or not self.cov > _ROUGH_COV:
            return []
        size = 4 * self.run.manifest.settings["n_samples"]
        return [f"n_samples={size}, in a new run folder, would about halve the c.o.v."]

    @property
    def view(self) -> View:
        found = super().view
        return replace(
            found,
            title="Failure probability by Subset Simulation",
            heading="Failure probability, and the parameters at failure",
            legend="failing",
            answer=("threshold", "probability", "cov", "reliability_index"),
            particulars=self._particulars,
            bound="threshold",
            informed="How much each parameter matters to failure",
            bound_label="threshold",
            level_bounds=self.level_thresholds,
            # The run holds its threshold as a tolerance.
            stated_settings=found.stated_settings
            | {"tolerance": None, "threshold": None if self.criterion.system else self.threshold},
        )

    @cached_property
    def _regions(self) -> Regions:
        def values_at(u: Floats) -> Floats:
            if self.prior is not None:
                return self.prior.values(u)
            # Without the user's prior, the nearest failing samples stand in.
            return self.values[[np.argmin(np.sum((self.u - row) ** 2, axis=1)) for row in u]]

        return regions_of(self.u, values_at)

    def _shares(self) -> Floats:
        criterion, history = self.criterion, self.run.history
        own = criterion.performances(history.table)[self.sampled.population.rows]
        return criterion.shares(scaled(history, criterion).margins(own), self.weights)

    def _not_ruled_out(self) -> list[str]:
        looked = elsewhere.looks_at(self.run.history, self.tolerance)
        return [
            "The levels follow the slope of the performance, so a region of failure that no slope "
            "leads to is not ruled out. A new run looks for those at its threshold, if it has the "
            f"budget and at most {elsewhere.MOST_DIMENSIONS} inputs."
        ] * (not looked and elsewhere.is_needed(self.probability))

    def _outcomes(self, summaries: Summaries, distances: Floats) -> dict[str, Floats]:
        return {"performance": summaries[:, 0]}

    def _exceedance_plot(self) -> "Plot":
        """What `plots.exceedance` draws."""
        from subsim_ray.report.plots.curves import exceedance_plot

        answer = self.direction, self.threshold, self.probability
        of_system = Labels({PERFORMANCE: "system margin"}, {PERFORMANCE: "standard deviations"})
        labels = of_system if self.criterion.system else self.labels
        return exceedance_plot(self.curve(), *answer, labels)

    def _tolerances_plot(self) -> "Plot":
        from subsim_ray.report.plots.progress import thresholds_plot

        return thresholds_plot(self, self.threshold) if self.levels else super()._tolerances_plot()

    def _own_plots(self) -> list["Plot"]:
        from subsim_ray.report.plots.curves import importance_plot

        if not self.run.history.stages or not (len(self.weights) or self.sampled.rows is not None):
            return []
        drivers = importance_plot(self.layout.labels, self._regions.importance, self.labels)
        return [self._exceedance_plot(), drivers, *super()._own_plots()]

    @staticmethod
    def _samples(run: Run) -> Samples:
        return Samples.simulated(run.history.table, failing(run, run.status.goal.tolerance))

    def _precision(self) -> tuple[str, bool]:
        low, high = self.interval
        named = self.labels.label(PERFORMANCE) or self.criterion.system
        worth = (
            f"The probability of {'' if named else 'a '}{self._event} is "
            f"{self.probability:.2g}, and with 95% confidence between {low:.2g} and {high:.2g}. "
            "That covers the sampling error, not errors of the model or of the prior's tails."
        )
        if (ess := self.moments.ess.min()) < AMPLE_ESS:
            worth += f" The parameters at failure are rough: their least ESS is {ess:.0f}."
        return worth, self.cov > _ROUGH_COV

    def _once_sound(self) -> list[str]:
        return ["A small probability hangs on the prior's tails, so try other plausible ones."]

    @property
    def _n_without_answer(self) -> int:
        """The failed simulations that bear on the estimate, which those of a look do not."""
        history = self.run.history
        return self.n_failed - int(history.table.failed[elsewhere.rows_of_looks(history)].sum())

    @property
    def _no_answer(self) -> str:
        return str(self.run.manifest.settings["no_answer"])

    def _doubts(self) -> Iterator[str]:
        yield from self._doubts_of_method()
        yield from reliability.beyond_the_samples(self)

    def _doubts_of_method(self) -> Iterator[str]:
        if not self.run.history.stages:
            yield "The first draws from the prior are not finished, so there is no estimate yet."
            return
        count, levels = len(self.weights), enclosing_levels(self.run.history, self.tolerance)
        if count < _FEWEST_FAILING:
            why = in_words(self.stop_reason).short_of_failure
            yield (
                f"{f'Only {count}' if count else 'None'} of the samples passed the threshold, "
                "which is too few for an estimate with an error."
                + (f" The run stopped because {why}" if why else "")
            )
            return
        states = levels[-1].states.ravel()
        places = np.flatnonzero(np.isin(states, self.sampled.population.rows))
        ancestors = genealogy.effective_families(genealogy.lineage(levels, places)[0])
        if ancestors < _FEWEST_ANCESTORS:
            yield (
                f"The failing samples descend from few draws of the prior (in effect "
                f"{ancestors:.1f}), so the c.o.v. may be too small, and a way of failing may be "
                "missed. Raise n_samples, in a new run folder."
            )
        if (look := elsewhere.missed(_counted(self.run), self.tolerance)) is not None:
            place = self.prior and self.layout.params(self.prior.values(look.heaviest))
            yield (
                "The levels seem to have missed a region of failure: a rough search that follows "
                f"no slope gives a probability near {look.probability:.1g}"
                + (f", with failures at {show_params(place)[:200]}" if place else "")
                + ". Use emulate=True, which explores."
                + f" {reliability.AS_A_SYSTEM}" * (self.criterion.system is None)
            )

    def _effect_of_failed(self) -> str | None:
        table = self.run.history.table
        if not self._n_without_answer:
            return None
        if self._no_answer == "failure":
            share = float(self.weights @ table.failed[self.sampled.population.rows])
            return (
                f"They count as failures and make up {share:.0%} of the failing samples, so the "
                "probability is too high if the system is safe there."
            )
        first = table.failed[table.stage == 0]
        return (
            "They count as safe, so the probability is only a lower bound"
            + (f": they alone have probability {first.mean():.2g}" if first.any() else "")
            + '. If the solver fails because the system does, set no_answer="failure".'
        )


def _counted(run: Run) -> History:
    return as_counted(run.history, run.manifest.settings["no_answer"], _system(run))


def _system(run: Run) -> Criterion | None:
    stored = run.manifest.settings.get("system")
    return None if stored is None else Criterion.read(stored)


def _interval(population: Population | Samples) -> tuple[float, float]:
    """The estimate is unbiased and about lognormal, so its logarithm tends to lie low."""
    error = population.log_evidence_se
    middle = population.log_evidence + error**2 / 2
    return math.exp(middle - 1.96 * error), min(math.exp(middle + 1.96 * error), 1.0)
