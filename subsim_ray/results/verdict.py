"""Whether a result can be trusted, and what to do next, in plain words."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from subsim_ray.results.kinds import has_noise, kind_of
from subsim_ray.results.markup import Html, note
from subsim_ray.results.result import Result

Grade = Literal["sound", "rough", "doubtful", "unfinished"]

_ENOUGH_ESS = 200
_ENOUGH_COV = 0.3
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


def verdict_of(result: Result) -> Verdict:
    warnings, advice, state = result.warnings, result.advice, result.run.status.state
    if state != "finished":
        kept = f"Every simulation that finished is kept: {result.n_simulations:,} so far."
        headline = _UNFINISHED.get(state, "Not finished.")
        return Verdict("unfinished", headline, kept, warnings, [_to_go_on(state)])
    worth, rough = _worth(result)
    if warnings:
        return Verdict("doubtful", doubt(warnings), worth, warnings, advice)
    if rough:
        advice = advice or ["For a more precise answer, run again with more samples."]
        return Verdict("rough", "Usable, but rough: no check found a fault.", worth, [], advice)
    return Verdict("sound", "Sound: no check found a fault.", worth, [], advice)


def doubt(warnings: list[str]) -> str:
    reasons = "this warning" if len(warnings) == 1 else f"these {len(warnings)} warnings"
    return f"In doubt: weigh {reasons} before you rely on the result."


def _to_go_on(state: str) -> str:
    if state == "running":
        return "Look again later. The figures will change until the run ends."
    first = "Mend the error, and run" if state == "error" else "Run"
    return f"{first} the same again, with the same run folder. It goes on where it stopped."


def _worth(result: Result) -> tuple[str, bool]:
    """The precision of a finished result, and whether that is poor."""
    if not len(result.weights) or not result.run.history.stages:
        return "", True
    if kind_of(result).is_posterior:
        return _posterior_worth(result)
    return "", False


def _posterior_worth(result: Result) -> tuple[str, bool]:
    ess, sentences = float(result.moments.ess.min()), []
    if np.isfinite(result.moments.error).all():
        sentences.append(
            f"The samples are worth at least {ess:,.0f} independent ones, so every mean is known "
            f"to within {1.96 / math.sqrt(ess):.2g} of its posterior sd (95%)."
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
