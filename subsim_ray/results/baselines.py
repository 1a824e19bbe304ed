"""The results of rejection and of ABC-MCMC, and what can be wrong with them."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from subsim_ray.findings.record import LOW_ESS
from subsim_ray.findings.view import View
from subsim_ray.method.chains import acceptance_rate
from subsim_ray.method.mcmc import MovesStage
from subsim_ray.method.prior_draws import DrawsStage
from subsim_ray.method.rejection import accepted
from subsim_ray.model.types import Floats, Ints
from subsim_ray.results.result import Result

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

_FEW_CHAINS = 4
_FEW_MOVES = 0.01


class _Baseline(Result):
    """A run that begins with batches of draws from the prior."""

    def evidence_at(self, tolerance: float) -> tuple[float, float]:
        if not self.run.history.stages:
            return super().evidence_at(tolerance)
        found = accepted(self._drawn_distances, tolerance)
        return found.log_evidence, found.log_evidence_se

    def _tolerances_plot(self) -> "Plot":
        from subsim_ray.report.plots.progress import hit_rate_plot

        if not np.isfinite(self._drawn_distances).any():
            return super()._tolerances_plot()
        return hit_rate_plot(self._drawn_distances, self.tolerance)

    @property
    def _drawn_distances(self) -> Floats:
        return self.run.history.table.distance[self.run.history.rows_of(DrawsStage)]

    def _doubts(self) -> Iterator[str]:
        table = self.run.history.table
        if not self.run.history.stages:
            yield "No batch was finished, so these samples are the prior's."
        elif not len(self.weights):
            yield (
                f"None of {len(table):,} draws came within the tolerance {self.tolerance:.4g}, so "
                f"the evidence is below {3 / len(table):.2g} (95% confidence). The closest lay at "
                f"{table.distance.min():.4g}. Raise the tolerance, or use `sample`."
            )
        elif self.adjustment is None:
            yield from self._sampling_doubts()
        else:  # A regression is no better than the samples that it was tested on.
            yield from self.unadjusted._doubts()
            yield from super()._doubts()

    @abstractmethod
    def _sampling_doubts(self) -> Iterator[str]: ...


class RejectionResult(_Baseline):
    """Independent samples of the posterior, and the evidence."""

    @property
    def view(self) -> View:
        return replace(super().view, title="Rejection ABC")

    def _sampling_doubts(self) -> Iterator[str]:
        wanted, found = self.run.status.goal.n_draws, len(self.weights)
        if found < max(LOW_ESS, wanted or 0):
            yield (
                f"Only {found:,} draws were accepted"
                + (f", of the {wanted:,} asked for" if wanted and found < wanted else "")
                + ". Run again with more simulations or a larger tolerance: a run folder keeps "
                "every draw."
            )

    @property
    def advice(self) -> list[str]:
        if self.adjustment or not self.evidence < 0.01:
            return []
        return ["Under 1% of the draws hit. `sample` gets there with far fewer simulations."]


class McmcResult(_Baseline):
    """The states of independent chains, one chain after another.

    The evidence is that of the search for starting points, so it is rough.
    """

    @property
    def n_chains(self) -> int:
        """How many chains the samples are, one after another."""
        return int(self.run.manifest.settings["n_chains"])

    @property
    def acceptance_rate(self) -> float:
        """The share of moves that changed the state; NaN before the chains have begun."""
        return acceptance_rate(self._states) if self._has_chains else np.nan

    def facts(self) -> dict[str, str]:
        if not self._has_chains:
            return super().facts()
        shape = f"{self.n_chains:,} of {self._states.shape[1]:,} states"
        chains = f"{shape}, {self.acceptance_rate:.1%} of moves accepted"
        return {"chains": chains} | super().facts()

    @property
    def view(self) -> View:
        chains = self.n_chains if self._has_chains and self.form == "none" else 0
        return replace(super().view, title="ABC-MCMC", long_chains=chains)

    def _own_plots(self) -> list["Plot"]:
        from subsim_ray.report.plots.progress import traces_plot

        return [*super()._own_plots(), replace(traces_plot(self.unadjusted), part="sampler")]

    def _sampling_doubts(self) -> Iterator[str]:
        if not self._has_chains:
            yield (
                f"The chains have not begun: these are the {len(self.weights):,} starting points "
                f"found for {self.n_chains:,} chains. Allow more simulations, or use `sample`."
            )
            return
        if self.n_chains < _FEW_CHAINS:
            yield (
                f"Error bars come from the differences between chains, and n_chains="
                f"{self.n_chains} gives {'none' if self.n_chains == 1 else 'rough ones'}. "
                "Use 10 or more."
            )
        if self.acceptance_rate < _FEW_MOVES:
            yield (
                f"Only {self.acceptance_rate:.2%} of the moves were accepted, so the chains hold "
                "little more than their starting points. Raise the tolerance, or shorten the step."
            )
        elif self.n_chains > 1 and (least := self.moments.ess.min()) < 2 * self.n_chains:
            yield (
                f"The chains have not mixed: {len(self.weights):,} states are worth {least:.0f} "
                "independent samples, about one a chain. The error bars allow for that. Raise "
                "n_samples, or n_chains if the posterior has separate modes."
            )

    @property
    def _has_chains(self) -> bool:
        return bool(self.run.history.of(MovesStage))

    @property
    def _states(self) -> Ints:
        return self.run.history.stages[-1].population.rows.reshape(self.n_chains, -1)
