"""Whether a result can be trusted, and what to do next, in plain words."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Literal

from subsim_ray.findings.markup import Html, note
from subsim_ray.findings.stops import UNFINISHED
from subsim_ray.findings.summary import Summary, labelled

Grade = Literal["sound", "rough", "doubtful", "unfinished"]

_COLOURS = {"sound": "#23955a", "rough": "#c79a00", "doubtful": "#d0452a", "unfinished": "#3f83c4"}


@dataclass(frozen=True)
class Verdict:
    """What a result is worth.

    Attributes
    ----------
    grade
        "sound" (no warning), "rough" (no warning, but wide errors), "doubtful" or "unfinished".
    worth
        How precise the result is, and what the checks cannot see.
    notes
        What is worth knowing, and no reason for doubt.
    """

    grade: Grade
    headline: str
    worth: str
    warnings: list[str]
    advice: list[str]
    notes: list[str] = field(default_factory=list)

    def banner(self) -> Html:
        """The headline and the worth, for a notebook."""
        return note(f"{self.headline} ", self.worth, _COLOURS[self.grade])

    def __str__(self) -> str:
        notes = labelled(self.warnings, self.notes, self.advice)
        return "\n".join([f"{self.headline} {self.worth}".rstrip(), *notes])


class Judged(ABC):
    """What results and comparisons share: checks, a verdict, and a face in a notebook."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """The headline figures as text, by label."""

    @property
    @abstractmethod
    def warnings(self) -> list[str]:
        """Each reason to doubt this result, with what to change."""

    @property
    def notes(self) -> list[str]:
        """What is worth knowing about this result, and no reason to doubt it."""
        return []

    @property
    def advice(self) -> list[str]:
        """What would improve the result."""
        return []

    @abstractmethod
    def summary(self) -> Summary:
        """The table, with the facts, warnings and advice."""

    @property
    def verdict(self) -> Verdict:
        """Whether this result can be trusted, and what to do next."""
        warnings, advice, (worth, rough) = self.warnings, self.advice, self._worth()
        if warnings:
            reasons = "this warning" if len(warnings) == 1 else f"these {len(warnings)} warnings"
            headline = f"In doubt: weigh {reasons} before you rely on the result."
            worth = worth and f"Taken at face value, {worth[0].lower()}{worth[1:]}"
            return Verdict("doubtful", headline, worth, warnings, advice, self.notes)
        if rough:
            advice = advice or ["For a more precise answer, run again with more samples."]
            headline = "Usable, but rough: no check found a fault."
            return Verdict("rough", headline, worth, [], advice, self.notes)
        advice = advice or self._once_sound()
        return Verdict("sound", "Sound: no check found a fault.", worth, [], advice, self.notes)

    @abstractmethod
    def _worth(self) -> tuple[str, bool]:
        """The precision of a finished result in words, and whether it is poor."""

    def _once_sound(self) -> list[str]:
        """What to do with a result that needs no improving."""
        return []

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return str(self.verdict.banner() + self.summary()._repr_html_())


def unfinished(state: str, n_simulations: int, warnings: list[str]) -> Verdict:
    """The verdict on a run that is still going, or was cut short."""
    kept = f"Every simulation that finished is kept: {n_simulations:,} so far."
    first = "Mend the error, and run" if state == "error" else "Run"
    step = f"{first} the same again, with the same run folder. It goes on where it stopped."
    if state == "running":
        step = "Look again later. The figures will change until the run ends."
    return Verdict("unfinished", UNFINISHED.get(state, "Not finished."), kept, warnings, [step])
