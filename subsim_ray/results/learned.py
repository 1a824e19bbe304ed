"""The result of a run that learned the likelihood of a random simulator."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from subsim_ray.findings import learning
from subsim_ray.findings.samples import Samples
from subsim_ray.findings.view import View
from subsim_ray.method.likelihood import derived
from subsim_ray.method.likelihood.records import LikelihoodDiagnosis
from subsim_ray.method.streams import CHECKING, NO_STAGE, stream
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.types import Floats
from subsim_ray.results.emulated import EstimatedResult
from subsim_ray.stats.ranks import coverage
from subsim_ray.store.run import Run

if TYPE_CHECKING:
    from subsim_ray.report.plots.canvas import Plot

_ROUGH = 0.35  # posterior sd: the standard error of a mean, from which a result is called rough


class LearnedResult(EstimatedResult):
    """Samples of the posterior under a learned likelihood. The errors include that of learning.

    There are no samples until the first round has ended.
    """

    @staticmethod
    def _samples(run: Run) -> Samples:
        return replace(EstimatedResult._samples(run), distances=None)

    @property
    def diagnosis(self) -> LikelihoodDiagnosis | None:
        """None until the run has ended with an answer."""
        return self._diagnosis(LikelihoodDiagnosis)

    @property
    def structure(self) -> dict[str, str]:
        """The form that was chosen for each part of the data. The only part has the name ""."""
        return {form.block: form.form for form in (self.diagnosis.forms if self.diagnosis else ())}

    @property
    def has_evidence(self) -> bool:
        return self.diagnosis is not None and math.isfinite(self.log_evidence)

    @property
    def _evidence_of(self) -> str:
        return f"a learned likelihood ({self.diagnosis.measure if self.diagnosis else ''})"

    @property
    def _why_no_evidence(self) -> str:
        if self.diagnosis is None:
            return super()._why_no_evidence
        return (
            f"has no evidence, since {learning.NO_EVIDENCE[self.diagnosis.measure]}. Give every "
            "model the same summary of a few values, and a larger budget; or compare ABC runs."
        )

    @property
    def _is_answer(self) -> bool:
        return self.diagnosis is not None and self.run.status.state == "finished"

    @cached_property
    def _derived(self) -> tuple[Derived, Floats] | None:
        table, observed = self.run.history.table, self.run.manifest.problem.observed_summary
        if table.derived is None or not len(self.u):
            return None
        rng = stream(self.seed, NO_STAGE, CHECKING)
        if (found := derived.at_samples(table, observed, self.u, self.values, rng)) is None:
            return None
        return replace(table.derived, values=found), np.zeros(found.shape[1])

    def facts(self) -> dict[str, str]:
        own = learning.likelihood_facts(self.diagnosis) if self.diagnosis else {}
        return own | super().facts()

    @property
    def view(self) -> View:
        return replace(
            super().view,
            title="Learned likelihood",
            particulars=self._particulars,
            answer=("log_evidence", "log_evidence_se") if self.has_evidence else (),
            study_note="The likelihood is learned from the outputs, so the distance is not used.",
        )

    def _particulars(self) -> dict[str, Any]:
        if (found := self.diagnosis) is None:
            return {"n_rounds": self.n_rounds}
        return {
            "n_rounds": self.n_rounds,
            "doubts": found.doubts,
            "forms": [asdict(form) for form in found.forms],
            "n_learned": found.n_learned,
            "likelihood_power": found.power,
            "held_out_coverage": coverage(found.ranks, 0.95).tolist(),
        }

    @property
    def advice(self) -> list[str]:
        is_rough = self.diagnosis is not None and not self.diagnosis.doubts and self._worth()[1]
        return [
            f"For a more precise answer: {learning.LARGER_BUDGET}"
        ] * is_rough + self._on_derived()

    def _emulator_plot(self) -> "Plot":
        from subsim_ray.report.plots.learned_likelihood import calibration_plot

        return calibration_plot(self.diagnosis, self.layout.labels)

    def _own_plots(self) -> list["Plot"]:
        return [*super()._own_plots(), self._emulator_plot()]

    def _effect_of_failed(self) -> str | None:
        # The first round tries the whole prior, where many simulators fail to no harm.
        is_harmless = self.diagnosis is not None and not self.diagnosis.fails_nearby
        return None if is_harmless else super()._effect_of_failed()

    def _doubts(self) -> Iterator[str]:
        if self.diagnosis is None:
            yield learning.unanswered(self)
        else:
            yield from learning.doubts_in_words(self, self.diagnosis)

    def _precision(self) -> tuple[str, bool]:
        found, own = self.diagnosis, self.moments
        if found is None:
            return "", True
        worst = float(np.max(own.error / np.where(own.sd > 0, own.sd, np.inf)))
        return (
            f"The likelihood was learned from {found.n_learned:,} runs near the posterior, and "
            f"tested on runs that were held out. Every mean is known to within {1.96 * worst:.2g} "
            "posterior sd (95%). What the learned form misses leaves the posterior wider than the "
            "exact one. The checks can find a gross misfit, but cannot show that the model is "
            "right."
        ), worst > _ROUGH
