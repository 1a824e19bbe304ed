"""Whether a result can be trusted, and what to do next, in plain words."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from subsim_ray.results.calibration import Calibration
from subsim_ray.results.compare import Comparison
from subsim_ray.results.kinds import has_noise, kind_of
from subsim_ray.results.markup import Html, note
from subsim_ray.results.prediction import Prediction
from subsim_ray.results.rare_event import FailureResult
from subsim_ray.results.result import Result

Grade = Literal["sound", "rough", "doubtful", "unfinished"]

_ENOUGH_ESS = 200
_ENOUGH_COV = 0.3
_ENOUGH_INTERVAL = 0.2
_COLOURS = {"sound": "#23955a", "rough": "#c79a00", "doubtful": "#d0452a", "unfinished": "#3f83c4"}
_UNFINISHED = {
    "running": "Not finished: the run is still going.",
    "interrupted": "Not finished: the run was interrupted.",
    "killed": "Not finished: the run was killed.",
    "error": "Not finished: an error ended the run.",
}


@dataclass(frozen=True)
class Verdict:
    """What a result is worth.

    Attributes
    ----------
    grade
        "sound" (no warning), "rough" (no warning, but wide errors), "doubtful" or "unfinished".
    worth
        How precise the result is, and what the checks cannot see.
    """

    grade: Grade
    headline: str
    worth: str
    warnings: list[str]
    advice: list[str]

    def banner(self) -> Html:
        """The headline and the worth, for a notebook."""
        return note(f"{self.headline} ", self.worth, _COLOURS[self.grade])

    def __str__(self) -> str:
        notes = [f"Warning: {text}" for text in self.warnings]
        notes += [f"Next: {text}" for text in self.advice]
        return "\n".join([f"{self.headline} {self.worth}".rstrip(), *notes])


def verdict_of(subject: Result | Comparison) -> Verdict:
    warnings, advice = subject.warnings, subject.advice
    if isinstance(subject, Result) and (state := subject.run.status.state) != "finished":
        kept = f"Every simulation that finished is kept: {subject.n_simulations:,} so far."
        headline = _UNFINISHED.get(state, "Not finished.")
        return Verdict("unfinished", headline, kept, warnings, [_to_go_on(state)])
    if isinstance(subject, Calibration):
        return _calibration_verdict(subject)
    worth, rough = _worth(subject)
    if warnings:
        reasons = "this warning" if len(warnings) == 1 else f"these {len(warnings)} warnings"
        headline = f"In doubt: weigh {reasons} before you rely on the result."
        worth = worth and f"Taken at face value, {worth[0].lower()}{worth[1:]}"
        return Verdict("doubtful", headline, worth, warnings, advice)
    if rough:
        advice = advice or ["For a more precise answer, run again with more samples."]
        return Verdict("rough", "Usable, but rough: no check found a fault.", worth, [], advice)
    advice = advice or _once_sound(subject)
    return Verdict("sound", "Sound: no check found a fault.", worth, [], advice)


def _once_sound(subject: Result | Comparison) -> list[str]:
    if isinstance(subject, FailureResult):
        return ["A small probability hangs on the prior's tails, so try other plausible ones."]
    if isinstance(subject, Result) and kind_of(subject).is_posterior:
        return ["Look at the fit to the data. If it shows no misfit, the result is ready to use."]
    return []


def _calibration_verdict(check: Calibration) -> Verdict:
    worth = (
        f"The check ran {check.n_trials:,} trials. It judges the inference on synthetic data, not "
        "whether the model suits the real ones."
    )
    headline = {
        "calibrated": "Passed: the posteriors hold the truth as often as they say.",
        "inconclusive": "Inconclusive: there are too few trials.",
    }.get(check.finding, f"Not passed: the inference is {check.finding}.")
    grade: Grade = "doubtful" if check.warnings else "sound"
    return Verdict(grade, headline, worth, check.warnings, check.advice)


def _to_go_on(state: str) -> str:
    if state == "running":
        return "Look again later. The figures will change until the run ends."
    first = "Mend the error, and run" if state == "error" else "Run"
    return f"{first} the same again, with the same run folder. It goes on where it stopped."


def _worth(result: Result | Comparison) -> tuple[str, bool]:
    """The precision of a finished result, and whether that is poor."""
    if isinstance(result, Comparison):
        best, (low, high) = result.best, result.intervals[result.best]
        spread = f" (95% interval {low:.3g} to {high:.3g})" if math.isfinite(low) else ""
        worth = (
            f"The most probable model is {best}, at {result.probabilities[best]:.3g}{spread}, "
            "given that one of these models made the data."
        )
        return worth, high - low > _ENOUGH_INTERVAL
    if not len(result.weights) or not result.run.history.stages:
        return "", True
    if isinstance(result, FailureResult):
        low, high = result.interval
        worth = (
            f"The probability of a performance {result.direction} {result.threshold:.6g} is "
            f"{result.probability:.2g}, and with 95% confidence between {low:.2g} and {high:.2g}. "
            "That covers the sampling error, not errors of the model or of the prior's tails."
        )
        if (ess := result.moments.ess.min()) < _ENOUGH_ESS:
            worth += f" The parameters at failure are rough: their least ESS is {ess:.0f}."
        return worth, result.cov > _ENOUGH_COV
    if isinstance(result, Prediction):
        worth = f"The band rests on {len(result.weights):,} simulations, and on the posterior."
        if math.isfinite(result.p_value):
            worth += (
                f" About {result.p_value:.0%} of them are as unusual as the data. The "
                "data were used for the fit too, so that check is lenient."
            )
        return worth, False
    return _posterior_worth(result)


def _posterior_worth(result: Result) -> tuple[str, bool]:
    ess, sentences = float(result.moments.ess.min()), []
    if np.isfinite(result.moments.error).all():
        sentences.append(
            f"The samples are worth at least {ess:,.0f} independent ones, so every mean is known "
            f"to within {1.96 / math.sqrt(ess):.2g} posterior sd (95%)."
        )
    if math.isfinite(error := result.log_evidence_se) and 0 < error < 10:
        sentences.append(f"The evidence is known to within {_margin(error)}.")
    if not has_noise(result) and result.tolerance > 0 and not result.adjustment:
        sentences.append(
            f"This is the posterior at tolerance {result.tolerance:.4g}, which is usually wider "
            "than the exact one."
        )
    sentences.append("The checks judge the sampling, not whether the model is right.")
    return " ".join(sentences), ess < _ENOUGH_ESS


def _margin(log_error: float) -> str:
    """A 95% margin, from the standard error of a logarithm."""
    factor = math.exp(1.96 * log_error)
    return f"a factor of {factor:.2g}" if factor > 1.3 else f"{100 * (factor - 1):.2g}%"
