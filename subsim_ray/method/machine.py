"""The seam between the mathematics and the engine.

A method is a pure state machine. From the history it makes a plan, whose jobs the engine runs in
any order, anywhere, and as often as faults demand. The plan then turns their simulations into the
next stage. Both steps must give the same answer whenever they get the same history and goal: that
is what lets a run be resumed, and a lost checkpoint be rebuilt from the journal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from subsim_ray.method.records import History, Stage
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats


@dataclass(frozen=True)
class Limits:
    """How far to go. Unlike a method's settings, it may change when a run is resumed."""

    tolerance: float | None = None
    max_levels: int | None = None
    max_simulations: int | None = None
    min_acceptance: float | None = None
    refine: bool = False
    target_ess: float | None = None
    n_draws: int | None = None
    """For a method that goes on until it has this many samples."""


class Evaluate(Protocol):
    """What the engine lends to a job: a simulation, or the record of one already paid for."""

    def __call__(self, chain: int, step: int, u: Floats) -> float | None:
        """The distance at scores `u`; None, at no cost, if the constraint excludes them."""


class Job(Protocol):
    """Simulations that have to be made one after another."""

    @property
    def chain(self) -> int:
        """Its number, unique in the stage."""

    @property
    def cost(self) -> int:
        """The most simulations that it can make."""

    def run(self, evaluate: Evaluate) -> Any: ...


@dataclass(frozen=True)
class Draw:
    """One simulation at given scores. The engine sends several to a worker at a time."""

    chain: int
    u: Floats
    cost: ClassVar[int] = 1

    def run(self, evaluate: Evaluate) -> None:
        evaluate(self.chain, 0, self.u)


def draws(u: Floats) -> list[Draw]:
    """One job for each row."""
    return [Draw(index, row) for index, row in enumerate(u)]


class Plan(Protocol):
    """The work of one stage."""

    @property
    def label(self) -> str:
        """For the progress display, such as "level 2"."""

    @property
    def tolerance(self) -> float | None:
        """For the progress display."""

    @property
    def jobs(self) -> Sequence[Job]: ...

    def finish(self, history: History) -> Stage:
        """Make the stage. The table of `history` already holds the simulations of `jobs`."""


@dataclass(frozen=True)
class Stop:
    """The end of a run. `reason` becomes the result's `stop_reason`."""

    reason: str


class Metric(Protocol):
    """A distance that was fitted during the run."""

    def __call__(self, summaries: Floats) -> Floats:
        """The distance of each row from the observed summary."""


class Method(Protocol):
    """A frozen dataclass of a problem and settings."""

    name: ClassVar[str]

    @property
    def problem(self) -> Problem: ...

    @property
    def seed(self) -> int: ...

    def settings(self) -> dict[str, Any]:
        """As JSON, the fields that cannot change during a run, the seed included."""

    def plan(self, history: History, goal: Limits) -> Plan | Stop:
        """What comes next. The engine refuses a plan that could exceed `max_simulations`."""

    def metric(self, history: History) -> Metric | None:
        """What replaces the problem's own distance, if anything does.

        It is fitted to the first stage, whose simulations the engine then scores again, and must
        stay the same from there on, so that the levels nest.
        """

    def expected_simulations(self, history: History, goal: Limits) -> int | None:
        """A guess at the size of the finished run, for the time left; None if there is none."""
