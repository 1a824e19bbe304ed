"""A failure probability from an emulator, or after a calibration: its samples are no levels'."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from subsim_ray.findings import checks, emulation
from subsim_ray.findings.curves import ExceedanceCurve
from subsim_ray.findings.reliability import DOUBTS
from subsim_ray.findings.samples import Samples
from subsim_ray.findings.stops import in_words
from subsim_ray.findings.view import View
from subsim_ray.method.reliability.records import FailureDiagnosis
from subsim_ray.method.reliability.regions import Regions, regions_of
from subsim_ray.method.surrogate.records import AnswerStage, latest_estimate
from subsim_ray.model.errors import InputError
from subsim_ray.model.types import Floats
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.store.run import Run


class EstimatedFailure(FailureResult):
    """What `failure_probability` gives with `given`. The samples are drawn from weighted runs."""

    @staticmethod
    def _samples(run: Run) -> Samples:
        tolerance = math.nan if run.status.goal.tolerance is None else run.status.goal.tolerance
        if (found := latest_estimate(run.history)) is None:
            return replace(Samples.none(run.history.table), tolerance=tolerance)
        figures = tolerance, found.log_evidence, found.log_evidence_se
        return Samples(found.u, found.values, found.weights, found.groups, *figures)

    @property
    def diagnosis(self) -> FailureDiagnosis | None:
        """None until the run has ended with an answer."""
        last = next(reversed(self.run.history.stages), None)
        found = last.diagnosis if isinstance(last, AnswerStage) else None
        return found if isinstance(found, FailureDiagnosis) else None

    @property
    def interval(self) -> tuple[float, float]:
        return self.diagnosis.interval if self.diagnosis else (0.0, 1.0)

    @property
    def performance(self) -> Floats:
        found = latest_estimate(self.run.history)
        if found is None or not len(found.u):
            return np.zeros(0)
        criterion = self.criterion
        worst = criterion.joined(criterion.margins(found.outputs))
        return worst if criterion.system else found.outputs[:, 0]

    @property
    def n_rounds(self) -> int:
        """The batches of simulations that had to wait for each other."""
        return len(np.unique(self.run.history.table.stage))

    def at(self, threshold: float) -> NoReturn:
        raise InputError(
            "These runs were placed for one threshold. curve() shows the others. For an answer at "
            "one of them, run again with that threshold and the same run folder."
        )

    def curve(self) -> ExceedanceCurve:
        """The exceedance curve. Real runs support it only within its `tested` thresholds."""
        if (found := self.diagnosis) is None:
            return ExceedanceCurve(*np.zeros((4, 0)))
        thresholds, probabilities, low, high = found.curve.T
        return ExceedanceCurve(thresholds, probabilities, low, high, found.tested)

    def facts(self) -> dict[str, str]:
        found = super().facts()
        found.pop("failing samples", None)
        found["simulations"] += checks.counted(self.n_rounds, "round")
        return found

    @property
    def advice(self) -> list[str]:
        return super().advice if "n_samples" in self.run.manifest.settings else []

    @property
    def view(self) -> View:
        found = replace(super().view, title="Failure probability after calibration")
        if not self._is_updated:
            return found
        return replace(
            found,
            study_note="The calibrated parameters are weighed by the given problem's likelihood.",
            informed="Each parameter at failure, against its prior before calibration",
        )

    @property
    def _is_updated(self) -> bool:
        return len(self.run.manifest.problem.observed) > 1

    def _particulars(self) -> dict[str, Any]:
        doubts = self.diagnosis and self.diagnosis.doubts
        return super()._particulars() | {"n_rounds": self.n_rounds, "doubts": doubts}

    @property
    def _regions(self) -> Regions:
        return self.diagnosis.regions if self.diagnosis else regions_of(self.u[:0], np.asarray)

    def _shares(self) -> Floats:
        return self.diagnosis.shares if self.diagnosis else np.zeros(0)

    def _not_ruled_out(self) -> list[str]:
        return []

    def _doubts_of_method(self) -> Iterator[str]:
        if (found := self.diagnosis) is None:
            because = in_words(self.stop_reason).short_of_failure
            yield "The run has no answer yet." + (f" It stopped because {because}" * bool(because))
        elif found.doubts:
            words = [DOUBTS.get(doubt, doubt) for doubt in found.doubts]
            yield " ".join([*words, self._cure()]).rstrip()

    def _cure(self) -> str:
        budget = self.stop_reason == "simulations"
        return in_words("simulations").cure if budget else "Raise n_samples, in a new run folder."

    @property
    def _n_without_answer(self) -> int:
        return self.n_failed

    def _effect_of_failed(self) -> str:
        if self._is_updated:
            return "The posterior leaves out where they lie, and so does the probability."
        if self._no_answer == "failure":
            return "They count as failures, so the probability is too high if it is safe there."
        return (
            "They count as safe, so the probability is only a lower bound. If the solver fails "
            'because the system does, set no_answer="failure".'
        )


class EmulatedFailure(EstimatedFailure):
    """What `failure_probability` gives with `emulate=True`. The samples are the emulator's."""

    def facts(self) -> dict[str, str]:
        found, text = self.diagnosis, "not checked"
        if found is not None and found.checked:
            text = f"on the wrong side in {found.wrong} of {found.checked} fresh runs"
        kind = "classifier" if found and "pass or fail" in found.doubts else "Gaussian process"
        return super().facts() | {"emulator": f"{kind}, {text}"}

    @property
    def view(self) -> View:
        return replace(super().view, title="Failure probability by emulation")

    def _not_ruled_out(self) -> list[str]:
        return [
            "The check covers the regions of failure that were found. Exploring found no other, "
            "which does not rule out a narrow one, least of all among many inputs."
        ] * self.reliable

    def _cure(self) -> str:
        if self.stop_reason == "simulations":
            return emulation.how_to_improve(self)
        last = self.run.history.stages[-1]
        spent = isinstance(last, AnswerStage) and last.stop_reason == "simulations"
        more = f"Give a max_simulations above {self.n_simulations:,} to go on. " * spent
        return f"{more}For an answer that rests on real runs alone, leave emulate out."
