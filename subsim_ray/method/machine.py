"""The seam between the mathematics and the engine.

A method is a pure state machine. From the history it makes a plan, whose jobs the engine runs in
any order, anywhere, and as often as faults demand. The plan then turns their simulations into the
next stage. A plan is stored when its stage opens, and the stage is finished from that copy, so
whatever decides where to simulate belongs in the plan and not in a constant.

Stages may overlap. They are finished in the order of their numbers, and after each the method is
asked for further plans, so what it knows at that moment does not depend on timing.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

from subsim_ray.method.forecast import Forecast, Settings
from subsim_ray.method.records import History, OpenStage, Simulation, Stage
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

    @property
    def spends_budget(self) -> bool:
        """Whether nothing but `max_simulations` ends the run."""
        return self.refine and self.target_ess is None and self.max_simulations is not None


class Evaluate(Protocol):
    """What the engine lends to a job: a simulation, or the record of one already paid for."""

    def __call__(self, chain: int, step: int, u: Floats) -> float | None:
        """The distance at scores `u`; None, at no cost, if the constraint excludes them."""


class Job(Protocol):
    """Simulations that have to be made one after another.

    It may have a `system`, which makes its distances from a simulation's derived quantities. With
    a true `may_raise`, an exception of the simulator is a failed simulation, whatever the policy.
    """

    @property
    def chain(self) -> int:
        """Its number, unique in the stage."""

    @property
    def cost(self) -> int:
        """The most simulations that it can make."""

    def run(self, evaluate: Evaluate) -> None: ...


def distance_for(job: Job, simulation: Simulation) -> float:
    """What `Evaluate` answers to a job."""
    if (system := getattr(job, "system", None)) is None or simulation.derived is None:
        return simulation.distance
    return float(system(simulation.derived.values))


@dataclass(frozen=True)
class Draw:
    """One simulation at given scores. The engine sends several to a worker at a time."""

    chain: int
    u: Floats
    step: int = 0
    cost: ClassVar[int] = 1

    def run(self, evaluate: Evaluate) -> None:
        evaluate(self.chain, self.step, self.u)


@dataclass(frozen=True, eq=False)
class Plan(ABC):
    """The work of one stage, as plain data: arrays, numbers, text, tuples and such dataclasses."""

    kind: ClassVar[str]
    """Its name in the run folder, which never changes."""
    lasting: ClassVar[bool] = False
    """Whether it stays valid if failures of earlier stages are made again and succeed."""
    label: str
    """For the progress display, such as "level 2"."""
    tolerance: float | None
    """For the progress display."""

    def jobs(self) -> Sequence[Job]:
        return ()

    def outline(self) -> OpenStage:
        jobs = self.jobs()
        return OpenStage(self.kind, len(jobs), sum(job.cost for job in jobs))

    @abstractmethod
    def finish(self, history: History) -> Stage:
        """Make the stage. The table of `history` already holds the simulations of `jobs`."""


@dataclass(frozen=True, eq=False)
class Draws(Plan):
    """One simulation at each row of scores."""

    lasting: ClassVar[bool] = True
    u: Floats

    def jobs(self) -> Sequence[Job]:
        return [Draw(index, row) for index, row in enumerate(self.u)]


@dataclass(frozen=True)
class Stop:
    """The end of a run. `reason` becomes the result's `stop_reason`."""

    reason: str
    final: bool = True
    """Whether the run stays finished while its limits are the same, whatever a later release would
    judge. False if the reason rests on something that the run folder does not record."""


@dataclass(frozen=True, eq=False)
class Method(ABC):
    """A problem, and the settings that stay the same throughout a run.

    The class is also the method's description: all that the rest of the package asks about it.
    """

    name: ClassVar[str]
    """Its name in the run folder, which never changes."""
    function: ClassVar[str] = "sample"
    """The public function that runs it, which is also its table in a study file."""
    holds_summaries: ClassVar[bool] = False
    """Whether it calculates with all of them at once, however long they are."""
    reuses: ClassVar[bool] = False
    """Whether it can learn from the runs of an earlier folder."""
    works_in_rounds: ClassVar[bool] = False
    """Whether its stages are always rounds of independent runs, which `parallel` can fill."""
    problem: Problem
    seed: int
    parallel: int = field(default=1, kw_only=True)
    """How many simulations its plans should keep in flight."""

    @classmethod
    def suits(cls, problem: Problem | None, settings: Settings) -> bool:
        """Whether `function` chooses it for these keywords, unless one listed earlier suits."""
        return True

    @classmethod
    def forecast(cls, dimension: int, settings: Settings) -> Forecast:
        """What a run should cost. Every method that a study file can name has one."""
        raise NotImplementedError

    @property
    def lag(self) -> int:
        """The most stages that may be under way when it plans another."""
        return 0

    def settings(self) -> dict[str, Any]:
        """The settings as JSON, which a resumed run must match."""
        return {"seed": self.seed}

    def resumed(self, stored: Mapping[str, Any]) -> "Method":
        """The method with those settings of an earlier attempt that the user has left open."""
        return replace(self, **stored)

    @abstractmethod
    def plan(self, history: History, limits: Limits) -> Plan | Stop:
        """What comes next. The engine refuses a plan that could exceed `max_simulations`."""

    def plan_ahead(self, history: History, limits: Limits) -> Plan | None:
        """A stage to run beside `history.under_way`; None to wait for the oldest of those."""
        return None

    def expected_simulations(self, history: History, limits: Limits) -> int | None:
        """A guess at the size of the finished run, for the time left; None if there is none."""
        return limits.max_simulations
