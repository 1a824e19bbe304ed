"""The result of an emulated run, whose samples are no simulations."""

from collections.abc import Iterator

import numpy as np

from subsim_ray.method.emulate.records import AnswerStage, Diagnosis, Estimate, latest_estimate
from subsim_ray.method.records import Population
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats
from subsim_ray.results.result import Result
from subsim_ray.store.run import Run

_DOUBTS = {
    "untested": "No fresh runs have tested the emulator. Raise max_simulations.",
    "inaccurate": "Fresh runs disagree with the emulator. Raise max_simulations.",
    "unconverged": "The search for the best fit has not converged. Raise max_simulations.",
    "lonely": "Too few starts agree to rule out another optimum. Raise max_simulations.",
    "crowded": "There are more optima than are emulated. Narrow the prior.",
    "random": "The simulator gave two outputs for the same parameters. Fix its seed.",
    "rough": "The outputs are not smooth in the parameters. Tighten the solver's tolerances.",
}


class EmulatedResult(Result):
    """Samples of an emulator's posterior. The errors include the emulator's own."""

    title = "Emulated posterior"

    @classmethod
    def of(cls, run: Run, problem: Problem | None = None) -> Result:
        if (found := latest_estimate(run.history)) is None:
            return super().of(run, problem)
        evidence = found.log_evidence, found.log_evidence_se
        population = Population(found.groups[:0], found.weights, found.groups, np.inf, *evidence)
        return cls(run, population, found.u, found.values, problem, errors=found.errors)

    @property
    def estimate(self) -> Estimate | None:
        """None during the search."""
        return latest_estimate(self.run.history)

    @property
    def diagnosis(self) -> Diagnosis | None:
        """None until the run has ended with an answer."""
        last = self.run.history.stages[-1:]
        return last[0].diagnosis if last and isinstance(last[0], AnswerStage) else None

    @property
    def distances(self) -> Floats:
        return super().distances if self.estimate is None else -self.estimate.log_likelihoods

    def _doubts(self) -> Iterator[str]:
        yield from (_DOUBTS[d] for d in (self.diagnosis.doubts if self.diagnosis else ["untested"]))
