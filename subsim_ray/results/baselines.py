"""The results of rejection and of ABC-MCMC, and what can be wrong with them."""

import numpy as np

from subsim_ray.method.metropolis import acceptance_rate
from subsim_ray.model.types import Ints
from subsim_ray.results import diagnosis
from subsim_ray.results.result import Result

_FEW_CHAINS = 4
_FEW_MOVES = 0.01


class RejectionResult(Result):
    """Independent samples of the posterior, and the evidence."""

    @property
    def warnings(self) -> list[str]:
        wanted, found = self.run.status.goal.n_draws, len(self.weights)
        notes = list(diagnosis.run_warnings(self))
        if not self.run.history.stages:
            notes.append("No batch was finished, so these samples are the prior's.")
        elif not found:
            notes.append(_no_hits(self))
        elif found < max(diagnosis.LOW_ESS, wanted or 0):
            notes.append(
                f"Only {found:,} draws were accepted"
                + (f", of the {wanted:,} asked for" if wanted and found < wanted else "")
                + ". Run again with more simulations or a larger tolerance: a run folder keeps "
                "every draw."
            )
        return notes

    @property
    def advice(self) -> list[str]:
        if not self.evidence < 0.01:
            return []
        return ["Under 1% of the draws hit. `sample` gets there with far fewer simulations."]


class McmcResult(Result):
    """The states of independent chains, one chain after another.

    The evidence is that of the search for starting points, so it is rough.
    """

    @property
    def n_chains(self) -> int:
        return int(self.run.manifest.settings["n_chains"])

    @property
    def acceptance_rate(self) -> float:
        """The share of moves that changed the state; NaN before the chains have begun."""
        return acceptance_rate(self._states) if self._has_chains else np.nan

    def facts(self) -> dict[str, str]:
        if not self._has_chains:
            return super().facts()
        shape = f"{self.n_chains:,} of {self._states.shape[1]:,} states"
        return {
            "chains": f"{shape}, {self.acceptance_rate:.1%} of moves accepted"
        } | super().facts()

    @property
    def warnings(self) -> list[str]:
        notes = list(diagnosis.run_warnings(self))
        if not self.run.history.stages:
            return [*notes, "No batch was finished, so these samples are the prior's."]
        if not len(self.weights):
            return [*notes, _no_hits(self)]
        if not self._has_chains:
            return [
                *notes,
                f"The chains have not begun: these are the {len(self.weights):,} starting points "
                f"found for {self.n_chains:,} chains. Allow more simulations, or use `sample`.",
            ]
        if self.n_chains < _FEW_CHAINS:
            notes.append(
                f"Error bars come from the differences between chains, and n_chains="
                f"{self.n_chains} gives {'none' if self.n_chains == 1 else 'rough ones'}. "
                "Use 10 or more."
            )
        if self.acceptance_rate < _FEW_MOVES:
            notes.append(
                f"Only {self.acceptance_rate:.2%} of the moves were accepted, so the chains hold "
                "little more than their starting points. Raise the tolerance, or shorten the step."
            )
        elif self.n_chains > 1 and (least := self.moments.ess.min()) < 2 * self.n_chains:
            notes.append(
                f"The chains have not mixed: {len(self.weights):,} states are worth {least:.0f} "
                "independent samples, about one a chain. The error bars allow for that. Raise "
                "n_samples, or n_chains if the posterior has separate modes."
            )
        return notes

    @property
    def advice(self) -> list[str]:
        return []

    @property
    def _has_chains(self) -> bool:
        return bool(self.run.history.of_kind("moves"))

    @property
    def _states(self) -> Ints:
        return self.run.history.stages[-1].population.rows.reshape(self.n_chains, -1)


def _no_hits(result: Result) -> str:
    table = result.run.history.table
    return (
        f"None of {len(table):,} draws came within the tolerance {result.tolerance:.4g}, so the "
        f"evidence is below {3 / len(table):.2g} (95% confidence). The closest lay at "
        f"{table.distance.min():.4g}. Raise the tolerance, or use `sample`."
    )
