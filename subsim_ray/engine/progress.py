"""How far a run has come, for whoever watches it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Occupancy:
    """What an executor knows of its workers. `Progress` explains the fields."""

    nodes: int = 0
    workers: int = 0
    busy: int = 0
    simulation_seconds: float | None = None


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
    nodes: int = 0
    """Those of Ray that are alive. It is 0 in a serial run, as are the next two."""
    workers: int = 0
    """How many simulations they can run at once."""
    busy: int = 0
    """How many of those workers have been given one."""
    simulation_seconds: float | None = None
    """The mean time of a recent simulation on Ray."""


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{seconds:.0f} s"
