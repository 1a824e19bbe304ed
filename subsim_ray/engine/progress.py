"""How far a run has come, for whoever watches it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """A snapshot of a run."""

    label: str = "starting"
    """The stage under way, such as "level 2"."""
    tolerance: float | None = None
    done: int = 0
    total: int = 0
    """The most simulations that the stage can take, of which `done` are finished."""
    acceptance_rate: float | None = None
    """The share of the stage's simulations so far that lie within its tolerance."""
    n_simulations: int = 0
    n_failed: int = 0
    retries: int = 0
    stage_seconds_left: float | None = None
    seconds_left: float | None = None
    """For the whole run, where its length can be guessed."""
    quiet_seconds: float = 0.0
    """How long ago a simulation last finished."""
    finished: tuple[str, ...] = ()
    """A line for each stage that this attempt has finished."""
    notices: tuple[str, ...] = ()
    """What the user should know, such as why nothing is running."""
