"""Why a run stopped, in words."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reason:
    """The words for one `stop_reason`.

    Attributes
    ----------
    because
        What ends the sentence "The run stopped because".
    cure
        What to do if the run fell short of its goal; empty if this reason means that it did not.
    short_of_failure
        Cause and cure, for a run that fell short of a threshold of failure.
    """

    because: str
    cure: str = ""
    short_of_failure: str = ""


STOPS = {
    "tolerance": Reason("the tolerance was reached"),
    "threshold": Reason("enough samples lie beyond it"),
    "stable": Reason("the last level hardly changed the estimate"),
    "ess": Reason("target_ess was reached"),
    "confirmed": Reason("fresh runs confirmed the emulator"),
    "unconfirmed": Reason(
        "further runs are unlikely to confirm the emulator",
        "Run without emulate for an exact answer.",
    ),
    "samples": Reason("it has the samples asked for"),
    "levels": Reason(
        "max_levels was reached",
        "Raise max_levels and run again.",
        "max_levels was reached. Raise it and run again.",
    ),
    "simulations": Reason(
        "max_simulations allows no more",
        "Raise max_simulations and run again: a run folder keeps what is done.",
        "max_simulations allows no more. Raise it and run again.",
    ),
    "time": Reason(
        "max_time ran out",
        "Run again with the same run folder to go on.",
        "max_time ran out. Run again with the same run folder to go on.",
    ),
    "acceptance": Reason(
        "so few moves were accepted that a further level would gain little",
        "The simulator's noise, or a misfit of the model, may be larger than that.",
        "the chains hardly moved. The performance may be bounded, or mostly noise.",
    ),
    "stalled": Reason(
        "no simulation came any closer",
        "The model may be unable to come that close to the data.",
        "no simulation came closer. The performance may be bounded, or flat, there.",
    ),
    "refined": Reason(
        "it is refined, and goes further only with refine=True", "Run again with refine=True."
    ),
    "running": Reason("it has not: the run is still going"),
    "interrupted": Reason("it was interrupted"),
    "killed": Reason("it was killed"),
    "error": Reason("an error ended it"),
}
UNFINISHED = {
    "running": "Not finished: the run is still going.",
    "interrupted": "Not finished: the run was interrupted.",
    "killed": "Not finished: the run was killed.",
    "error": "Not finished: an error ended the run.",
}
"""The verdict's headline for each state of a run that has not finished."""


def in_words(stop_reason: str) -> Reason:
    """A reason that this release does not know has no words."""
    return STOPS.get(stop_reason, Reason(""))
