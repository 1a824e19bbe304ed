"""What a run is made of: simulations, and the stages that they add up to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from subsim_ray.method import columns
from subsim_ray.method.columns import Row, StoredRows, Summaries
from subsim_ray.model.data.derived import Derived
from subsim_ray.model.types import Bools, Floats, Ints

Key = tuple[int, int]
"""A simulation's place in its stage: (chain, step). Independent draws are chains of one step, 0."""


@dataclass(frozen=True, slots=True)
class Simulation:
    """One call of the simulator."""

    chain: int
    step: int
    u: Floats
    """The parameters as standard normal scores."""
    values: Floats
    """The parameters as the simulator got them, flat."""
    summary: Floats
    """NaN if it failed."""
    distance: float
    """Infinite if it failed, so that it lies outside every level."""
    failure: str | None
    started: float
    seconds: float
    worker: str
    output: Floats | None = None
    """The raw output, if the user asked to keep it."""
    derived: Derived | None = None

    @property
    def key(self) -> Key:
        return self.chain, self.step

    def is_at(self, u: Floats) -> bool:
        """Another machine may round differently, but anything more is another simulation."""
        return bool(np.abs(self.u - u).max() <= 1e-7)


@dataclass(frozen=True)
class SimulationTable:
    """Simulations as columns, in the order of stage, chain and step."""

    stage: Ints
    chain: Ints
    step: Ints
    u: Floats
    values: Floats
    summary: Summaries
    distance: Floats
    failed: Bools
    started: Floats
    seconds: Floats
    worker: NDArray[np.bytes_]
    derived: Derived | None = None

    @classmethod
    def of(
        cls,
        stage: int,
        found: Sequence[Simulation],
        dimension: int,
        width: int,
        stored: Mapping[Key, Row] | None = None,
    ) -> "SimulationTable":
        """Tabulate one stage's simulations, which have summaries of `width` values.

        `stored` has the summaries, if the simulations do not.
        """

        def column(name: str, dtype: Any, *shape: int) -> Any:
            cells = [getattr(simulation, name) for simulation in found]
            return np.array(cells, dtype=dtype).reshape(len(found), *shape)

        rows = [stored[simulation.key] for simulation in found] if stored else None
        return cls(
            stage=np.full(len(found), stage, dtype=np.int64),
            chain=column("chain", np.int64),
            step=column("step", np.int64),
            u=column("u", float, dimension),
            values=column("values", float, dimension),
            summary=StoredRows(rows, width) if rows else column("summary", float, width),
            distance=column("distance", float),
            failed=np.array([simulation.failure is not None for simulation in found], dtype=bool),
            started=column("started", float),
            seconds=column("seconds", float),
            worker=np.array([simulation.worker.encode() for simulation in found], dtype=np.bytes_),
            derived=Derived.joined([simulation.derived for simulation in found], [1] * len(found)),
        )

    @classmethod
    def joined(cls, tables: Sequence["SimulationTable"]) -> "SimulationTable":
        names = [column.name for column in fields(cls) if column.name != "derived"]
        found = {name: columns.joined([getattr(t, name) for t in tables]) for name in names}
        derived = Derived.joined([table.derived for table in tables], list(map(len, tables)))
        return cls(**found, derived=derived)

    def simulation(self, row: int, failure: str | None) -> Simulation:
        """One row, with the message that the table does not hold."""
        cells = vars(self[row])
        cells = {name: c.item() if isinstance(c, np.generic) else c for name, c in cells.items()}
        del cells["stage"], cells["failed"]
        cells["worker"] = cells["worker"].decode()
        return Simulation(**cells, failure=failure)

    def __len__(self) -> int:
        return len(self.stage)

    def __getitem__(self, rows: Any) -> "SimulationTable":
        present = {name: c for name, c in vars(self).items() if c is not None}
        return SimulationTable(**{name: columns.taken(c, rows) for name, c in present.items()})


@dataclass(frozen=True)
class Population:
    """Weighted samples of the posterior at one tolerance: the answer after some stage."""

    rows: Ints
    """Rows of the table of all simulations. A state that a chain repeats is listed again."""
    weights: Floats
    """They sum to 1."""
    groups: Ints
    """Error bars take samples of different groups as independent, and those of one as related."""
    tolerance: float
    log_evidence: float
    log_evidence_se: float


@dataclass(frozen=True, eq=False)
class Stage:
    """One finished batch of jobs, such as a level. A subclass adds what else it found."""

    kind: ClassVar[str]
    """Its name in the run folder, which never changes."""
    population: Population


@dataclass(frozen=True, eq=False)
class WorkingState:
    """A method's private notes between two plans, which the run folder does not promise to keep.

    `kind` ends with a version: raise it whenever a field in here, at any depth, changes its name or
    meaning. A state of another version is read as None, and the method rebuilds it from the runs.
    """

    kind: ClassVar[str]


@dataclass(frozen=True)
class OpenStage:
    """What a method may know of a stage that is under way. None of it depends on timing."""

    kind: str
    """That of its plan."""
    jobs: int
    cost: int
    """The most simulations that it can make."""


_Stage = TypeVar("_Stage", bound=Stage)


@dataclass(frozen=True)
class History:
    """All that a method knows: the finished stages and every simulation in them."""

    stages: tuple[Stage, ...]
    table: SimulationTable
    under_way: tuple[OpenStage, ...] = ()
    """The stages that follow the finished ones, while a further one is planned."""

    @property
    def next_number(self) -> int:
        """That of the stage that is being planned."""
        return len(self.stages) + len(self.under_way)

    @property
    def n_planned(self) -> int:
        """The simulations so far, and the most that the stages under way can add."""
        return len(self.table) + sum(stage.cost for stage in self.under_way)

    def up_to(self, count: int) -> "History":
        """As it was when `count` stages were finished."""
        if count == len(self.stages):
            return self
        rows = int(np.searchsorted(self.table.stage, count))
        return History(self.stages[:count], self.table[:rows])

    def of(self, kind: type[_Stage]) -> list[_Stage]:
        return [stage for stage in self.stages if isinstance(stage, kind)]

    def rows_of(self, *kinds: type[Stage]) -> Ints:
        """The rows of the simulations that finished stages of these kinds made."""
        numbers = [number for number, stage in enumerate(self.stages) if isinstance(stage, kinds)]
        return np.flatnonzero(np.isin(self.table.stage, numbers))

    def latest_rows(self) -> Ints:
        """While a plan is being finished, the rows of its own simulations."""
        return np.flatnonzero(self.table.stage == len(self.stages))
