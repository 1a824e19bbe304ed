"""The result of an emulated run, whose samples are no simulations."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from subsim_ray.findings import checks, emulation
from subsim_ray.findings.samples import Samples
from subsim_ray.findings.summary import Summary
from subsim_ray.findings.view import View
from subsim_ray.method.scores import scores_of
from subsim_ray.method.solver.answer import DOUBTFUL
from subsim_ray.method.solver.predictor import Predictor
from subsim_ray.method.solver.records import (
    BatchStage,
    SolverDiagnosis,
    SolverState,
)
from subsim_ray.method.surrogate.records import (
    AnswerStage,
    Diagnosis,
    Estimate,
    latest_estimate,
    latest_state,
)
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import listed
from subsim_ray.model.types import Floats, Params
from subsim_ray.results.result import Result
from subsim_ray.stats.moments import Moments
from subsim_ray.store.run import Run

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

_Diagnosis = TypeVar("_Diagnosis", bound=Diagnosis)
_HARMLESS = 0.005  # of the posterior. The search tries the whole prior, where many solvers fail.


@dataclass(frozen=True)
class Mode:
    """A local best fit, with its share of the posterior and the starts that led to it."""

    params: Params
    log_likelihood: float
    weight: float
    starts: int
    converged: bool


class EstimatedResult(Result):
    """What the results of `emulate=True` share: their samples are an `Estimate`, and no runs."""

    @staticmethod
    def _samples(run: Run) -> Samples:
        if (found := latest_estimate(run.history)) is None:
            return Samples.none(run.history.table)
        return Samples(
            found.u,
            found.values,
            found.weights,
            found.groups,
            log_evidence=found.log_evidence,
            log_evidence_se=found.log_evidence_se,
            distances=-found.log_likelihoods,
            errors=found.errors,
            outputs=found.outputs,
            with_output=found.shown,
        )

    @property
    def estimate(self) -> Estimate | None:
        """None during the first search."""
        return latest_estimate(self.run.history)

    @property
    def n_rounds(self) -> int:
        """The batches of simulations that had to wait for each other."""
        return len(np.unique(self.run.history.table.stage))

    def _diagnosis(self, kind: type[_Diagnosis]) -> _Diagnosis | None:
        """That of the answer; None until the run has ended with one."""
        last = next(reversed(self.run.history.stages), None)
        found = last.diagnosis if isinstance(last, AnswerStage) else None
        return found if isinstance(found, kind) else None

    @cached_property
    def _derived(self) -> tuple[Derived, Floats] | None:
        """The derived quantities at the samples, and the emulator's error in each."""
        return None

    @property
    def sample_derived(self) -> Derived | None:
        return self._derived[0] if self._derived else None

    def _derived_moments(self, values: Floats) -> Moments:
        """With the error of their own emulator, and at least that of the worst parameter."""
        found, own = super()._derived_moments(values), self.moments
        assert self._derived is not None
        worst = np.max(own.error / np.where(own.sd > 0, own.sd, np.inf))
        error = np.hypot(np.maximum(found.error, worst * found.sd), self._derived[1])
        ess = np.divide(found.sd, error, out=np.sqrt(found.ess), where=error > 0) ** 2
        return replace(found, error=error, ess=ess)

    def _on_derived(self) -> list[str]:
        if self._derived is None:
            lost = (
                self._diagnosis(Diagnosis) is not None
                and self.run.history.table.derived is not None
            )
            return ["Too few fresh runs tell of the derived quantities. Use predict."] * lost
        derived, errors = self._derived
        with np.errstate(invalid="ignore"):
            spread = super()._derived_moments(derived.values).sd
        poor = np.array(derived.labels)[~(errors <= DOUBTFUL * spread)]
        if not len(poor):
            return []
        return [
            f"These derived quantities are emulated poorly: {listed(poor.tolist())}. Use predict, "
            "which runs the simulator at the samples."
        ]

    def facts(self) -> dict[str, str]:
        found = super().facts()
        found["simulations"] += checks.counted(self.n_rounds, "round")
        return found

    def summary(self) -> Summary:
        found = super().summary()
        return replace(found, legend=f"{found.legend} Both allow for the emulator's error.")

    @abstractmethod
    def _emulator_plot(self) -> "Plot":
        """What `plots.emulator` draws: the emulator against the runs that tested it."""


class EmulatedResult(EstimatedResult):
    """Samples of an emulator's posterior. The errors include the emulator's own.

    There are no samples until the first search has ended.
    """

    @property
    def diagnosis(self) -> SolverDiagnosis | None:
        """None until the run has ended with an answer."""
        return self._diagnosis(SolverDiagnosis)

    @property
    def optima(self) -> list[Mode]:
        """Those that have weight, the greatest first. There are none until the run has ended."""
        return [
            Mode(self.layout.params(o.values), o.log_likelihood, o.weight, o.starts, o.converged)
            for o in (self.diagnosis.optima if self.diagnosis else ())
        ]

    @property
    def has_evidence(self) -> bool:
        return self.estimate is not None

    def emulate(self, params: Params) -> Floats:
        """The emulator's output at some parameters, as a flat array in the order of the data.

        It costs no simulation. It has been tested within the posterior, and not far outside it.
        """
        if self._predictor is None or self.prior is None:
            raise InputError(
                "This result has no emulator yet, or has a prior that needs your code. Let the run "
                "finish, and load it with load(run_dir, problem)."
            )
        if missing := [p.name for p in self.layout if p.name not in params]:
            raise InputError(f"emulate needs every parameter, and lacks {listed(missing)}.")
        values = np.concatenate([np.ravel(params[p.name]) for p in self.layout], dtype=float)[None]
        found: Floats = self._predictor.outputs(scores_of(self.prior, values), values)[0]
        return found

    @cached_property
    def _predictor(self) -> Predictor | None:
        """The run's own emulator. If the folder lacks it, one is fitted to the same tests."""
        history, estimate = self.run.history, self.estimate
        if (state := latest_state(history, SolverState)) and state.predictor:
            return state.predictor
        tests = history.table[history.rows_of(BatchStage)]
        return None if estimate is None else Predictor.rebuilt(tests, estimate)

    @cached_property
    def _derived(self) -> tuple[Derived, Floats] | None:
        history = self.run.history
        if history.table.derived is None or self._predictor is None:
            return None
        tests = history.table[history.rows_of(BatchStage)]
        found = self._predictor.derived(tests, self.u, self.values)
        return found and (replace(history.table.derived, values=found[0]), found[1])

    def facts(self) -> dict[str, str]:
        return emulation.emulator_facts(self, self.diagnosis) | super().facts()

    @property
    def view(self) -> View:
        found = replace(super().view, title="Emulation", heading="Emulated posterior")
        return replace(found, particulars=self._particulars)

    def _particulars(self) -> dict[str, Any]:
        found = self.diagnosis
        errors = found and found.errors
        return {
            "n_rounds": self.n_rounds,
            "starts": found and found.starts,
            "optima": [asdict(optimum) for optimum in self.optima],
            "doubts": found and found.doubts,
            "emulator_errors": errors and asdict(errors),
        }

    @property
    def advice(self) -> list[str]:
        return [*self._on_confirming(), *self._on_derived()]

    def _on_confirming(self) -> list[str]:
        if self.diagnosis is None or self.diagnosis.doubts or self.stop_reason == "confirmed":
            return []
        return [
            f"Fresh runs have not fully confirmed the emulator. {emulation.how_to_improve(self)}"
        ]

    def _emulator_plot(self) -> "Plot":
        from subsim_ray.report.plots.emulator import emulator_plot

        return emulator_plot(self)

    def _own_plots(self) -> list["Plot"]:
        return [*super()._own_plots(), replace(self._emulator_plot(), part="sampler")]

    def _effect_of_failed(self) -> str | None:
        found = self.diagnosis.failing if self.diagnosis else None
        return None if found is not None and found < _HARMLESS else super()._effect_of_failed()

    def _doubts(self) -> Iterator[str]:
        found = self.diagnosis
        if found is None:
            yield emulation.unfinished_warning(self)
            return
        yield from emulation.doubts_in_words(self, found, found.doubts)
        if "inaccurate" not in found.doubts:  # The low ESS would only say so again.
            yield from super()._doubts()

    def _precision(self) -> tuple[str, bool]:
        if not np.isfinite(self.moments.error).all():
            return "The samples are an emulator's, whose error is unknown.", True
        tests = len(self.run.history.rows_of(BatchStage))
        worth, rough = checks.posterior_worth(self)
        lead = f"The samples are an emulator's. Its error, measured on {tests:,} fresh runs,"
        return f"{lead} is part of every error here. {worth}", rough
