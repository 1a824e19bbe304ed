"""The result of a run, as users hold it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from numpy.typing import NDArray

from subsim_ray.findings import checks
from subsim_ray.findings.diagnostics import bounds, conflict, misfit, seeding, units
from subsim_ray.findings.record import LOW_ESS, Findings
from subsim_ray.findings.samples import Samples
from subsim_ray.findings.verdict import Verdict, unfinished
from subsim_ray.findings.view import View
from subsim_ray.method.prior_draws import prior_population
from subsim_ray.method.subsim.levels import PriorStage
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem
from subsim_ray.report import inference_data, page, tables
from subsim_ray.report.files import Where, optional
from subsim_ray.results import adjust, sequel
from subsim_ray.results.beside import beside
from subsim_ray.results.names import UserNames
from subsim_ray.store.run import Run

# Plots are imported where they are made, here and in each method's class: they need matplotlib.
if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

_MANY_PARAMETERS = 8


class Result(UserNames, Findings):
    """Weighted samples of the posterior, the evidence, and what both are worth.

    Every method returns a subclass of it, and so does `load`.
    """

    @classmethod
    def of(cls, run: Run, problem: Problem | None = None) -> "Result":
        """The result so far."""
        return cls(run, problem, cls._samples(run))

    def adjusted(self) -> "Result":
        """The result corrected by regression for the gap that the tolerance leaves.

        Its tolerance, evidence and levels are still the run's.
        """
        return adjust.adjusted(self)

    def draw(self, n: int, seed: int | None = None) -> dict[str, NDArray[Any]]:
        """`n` smoothed, equally weighted draws from the posterior."""
        return adjust.draw(self, n, seed)

    def as_prior(self, names: Sequence[str] | None = None) -> dict[str, Any]:
        """This posterior as entries of another problem's prior: those of `names`, or all."""
        return sequel.as_prior(self, names)

    def report(
        self, path: Where | None = None, *, title: str | None = None, adjust: bool = True
    ) -> Path:
        """Write one self-contained HTML page, by default `report.html` in the run folder.

        It has the verdict; the simulator, data, noise and priors; the answer and its fit to the
        data; and, folded away, how the sampler fared. With `adjust`, it also shows the adjusted
        posterior, where that helps and is quickly had.
        """
        adjusted = partial(self.shown_adjusted, adjust)
        return page.write_report(self, self._plots, path, title, adjusted)

    def shown_adjusted(self, wanted: bool = True, *, keep: bool = False) -> Findings | None:
        """What is shown beside a finished ABC result: `adjusted()`, unless that is slow or fails.

        With `keep`, the run folder holds it from then on.
        """
        applies = self._is_answer and self.is_abc and self.adjustment is None
        return beside(self, keep=keep) if wanted and applies else None

    def to_pandas(self, table: str = "samples") -> Any:
        """A data frame of "samples" (weighted), "draws", "simulations", "summary" or "levels"."""
        frame = optional("pandas", "pandas").DataFrame(tables.columns_of(self, table))
        return frame.set_index("parameter") if table == "summary" else frame

    def to_csv(self, path: Where, table: str = "samples") -> Path:
        """Write one of the tables of `to_pandas`, with every digit. It needs no extra."""
        return tables.write_csv(tables.columns_of(self, table), path)

    def to_arviz(self, *, simulations: bool = False) -> Any:
        """ArviZ's `InferenceData` (0.x) or `DataTree` (1.x), with weights turned into repeats."""
        return inference_data.to_arviz(self, simulations=simulations)

    def to_netcdf(self, path: Where, *, simulations: bool = False) -> Path:
        """Write what `to_arviz` gives, for `arviz.from_netcdf` of either series."""
        return inference_data.to_netcdf(self, path, simulations=simulations)

    @property
    def has_evidence(self) -> bool:
        """Whether `log_evidence` is yet what it says."""
        return True

    @property
    def _evidence_of(self) -> str:
        """What the evidence rests on, in words. Only runs that agree in that can be compared."""
        return "a noise model" if self.has_noise else "a tolerance"

    @property
    def _why_no_evidence(self) -> str:
        """What follows the run's name in an error, if it has no evidence."""
        return (
            "has not got far enough to have an evidence. Run it again with the same run folder, "
            "and compare when it has finished."
        )

    def facts(self) -> dict[str, str]:
        """The headline figures as text, by label."""
        log, error = self.log_evidence, self.log_evidence_se
        noise = self.run.manifest.problem.noise
        found = {"tolerance": f"{self.tolerance:.4g}"} if self.is_abc else {}
        found |= {} if noise is None else {"noise": noise}
        if math.isfinite(log) and self.has_evidence:
            spread = f" ± {error:.2g}" if math.isfinite(error) else ", error unknown"
            value = f"log {log:.3f}{spread}"
            found["evidence"] = f"{self.evidence:.3g} ({value})" if abs(log) < 700 else value
        if self.adjustment is not None:
            found["adjustment"] = self.adjustment
        return found | checks.cost_facts(self)

    @property
    def warnings(self) -> list[str]:
        """Each reason to doubt this result, with what to change."""
        of_run = checks.run_warnings(self, self._effect_of_failed())
        return [*of_run, *self._doubts(), *self.unadjusted._problem_doubts]

    @property
    def notes(self) -> list[str]:
        """What is worth knowing about this result, and no reason to doubt it."""
        return [*self.run.manifest.change_notes(), *self._notes]

    @property
    def unadjusted(self) -> "Result":
        """The result that this one was adjusted from; itself if it was not adjusted."""
        return self if self.adjustment is None else self._of_run

    @property
    def verdict(self) -> Verdict:
        """Whether this result can be trusted, and what to do next."""
        if (state := self.run.status.state) != "finished":
            return unfinished(state, self.n_simulations, self.warnings)
        return super().verdict

    def _fit_plot(self) -> "Plot":
        """What `plots.fit` draws."""
        from subsim_ray.report.plots.fit import fit_plot

        return fit_plot(self)

    def _tolerances_plot(self) -> "Plot":
        """What `plots.tolerances` draws."""
        from subsim_ray.report.plots.progress import tolerances_plot

        return tolerances_plot(self)

    @staticmethod
    def _samples(run: Run) -> Samples:
        """Those of the last stage. A method whose samples are no simulations gives its own."""
        stages = run.history.stages
        population = stages[-1].population if stages else prior_population(run.history)
        return Samples.simulated(run.history.table, population)

    @property
    def _trusted_ess(self) -> float:
        """The effective sample size below which the error bars themselves are in doubt."""
        return LOW_ESS

    def _effect_of_failed(self) -> str | None:
        """None if the failed simulations are known to have none."""
        return (
            "The result leaves out where they lie, so check that those parameters are truly "
            "impossible."
        )

    def _doubts(self) -> Iterator[str]:
        """The warnings about the answer, as against those about the run."""
        yield from checks.posterior_warnings(self, self._trusted_ess)
        yield from adjust.doubts(self)

    @cached_property
    def _of_run(self) -> "Result":
        return self.of(self.run, self.problem)

    @property
    def _is_answer(self) -> bool:
        """Whether the samples are the method's last word, and so may be held against the data."""
        stages, finished = self.run.history.stages, self.run.status.state == "finished"
        answered = bool(stages) and not isinstance(stages[-1], PriorStage) and self.has_evidence
        return self.is_posterior and finished and answered and len(self.weights) > 0

    @cached_property
    def _problem_doubts(self) -> list[str]:
        """The warnings about the model, the prior and the data, as against the sampling."""
        if not self.is_posterior or self.run.status.state != "finished":
            return []
        # These need no samples, and may say why there are none.
        found = [*misfit.infinitely_far(self), *(misfit.unreached(self) if self.is_abc else ())]
        if self._is_answer:
            found += misfit.misfit(self)
            if self.is_abc:
                found += [*units.ignored_summaries(self), *seeding.fixed_seed(self)]
            found += [*conflict.in_the_tail(self), *bounds.pressed(self)]
        return found

    @cached_property
    def _notes(self) -> list[str]:
        if not self._is_answer:
            return []
        own = seeding.seed_notes if self.is_abc else misfit.mild_pattern
        return [*conflict.uninformed(self), *own(self.unadjusted)]

    def _worth(self) -> tuple[str, bool]:
        return self._precision() if len(self.weights) and self.run.history.stages else ("", True)

    def _precision(self) -> tuple[str, bool]:
        """`_worth`, once there are samples."""
        return checks.posterior_worth(self)

    def _once_sound(self) -> list[str]:
        return ["Look at the fit to the data. If it shows no misfit, the result is ready to use."]

    def _plots(self) -> list["Plot"]:
        from subsim_ray.report.plots import clouds, timing

        workers = replace(timing.workers_plot(self), part="sampler")
        return [*self._own_plots(), workers, clouds.failures_plot(self)]

    def _own_plots(self) -> list["Plot"]:
        """The method's plots in a report, each of which says in which `part` of it."""
        from subsim_ray.report.plots import clouds, posterior, progress

        if not self.run.history.stages:  # The samples so far are only the prior's.
            return []
        plots = [
            posterior.marginals_plot(self),
            posterior.derived_plot(self),
            clouds.pairs_plot(self),
        ]
        if self.layout.dimension > _MANY_PARAMETERS:
            plots.append(posterior.intervals_plot(self))
        if self.is_posterior:
            plots.append(self._fit_plot())
        workings = clouds.levels_plot(self), self._tolerances_plot(), progress.efficiency_plot(self)
        return [*plots, *(replace(plot, part="sampler") for plot in workings)]


class NoPosterior(Result):
    """Samples of something else. Adjusting or smoothing them would give plausible nonsense."""

    is_posterior = False

    @property
    def view(self) -> View:
        return replace(super().view, informed="", answer=())

    @staticmethod
    def _samples(run: Run) -> Samples:
        # Every call that has finished counts at once.
        return Samples.simulated(run.history.table, prior_population(run.history))

    def _once_sound(self) -> list[str]:
        return []

    def adjusted(self) -> NoReturn:
        self._refuse("adjusted")

    def draw(self, n: int, seed: int | None = None) -> NoReturn:
        self._refuse("draw")

    def _refuse(self, name: str) -> NoReturn:
        raise InputError(
            f"{name}() needs a posterior, and this is a run of {self.run.manifest.method}. "
            "Use its `samples` as they are."
        )
