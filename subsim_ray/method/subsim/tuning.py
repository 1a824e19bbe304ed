"""The paper's step rule: short trial chains, until the acceptance rate lies in 0.2 to 0.4."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from subsim_ray.method.chains import ChainPlan, Chains, ChainStage, Kernel, acceptance_rate
from subsim_ray.method.records import History
from subsim_ray.method.streams import stream
from subsim_ray.method.subsim.algorithm import Level, choose_seeds
from subsim_ray.method.subsim.levels import LevelStage, level_stages
from subsim_ray.model.types import Ints

_CHAINS, _MOVES, _MOST_TRIALS = 10, 2, 5  # At most 100 simulations a level.


@dataclass(frozen=True, eq=False)
class TrialStage(ChainStage):
    """How a step fared. The population stays that of the stage before."""

    kind: ClassVar[str] = "tuning"
    factor: float


@dataclass(frozen=True, eq=False)
class Trial(ChainPlan):
    """A few short chains, whose simulations are counted but give no samples."""

    kind: ClassVar[str] = "tuning"
    factor: float

    def finish(self, history: History) -> TrialStage:
        rate = acceptance_rate(self.chains.states(history))
        return TrialStage(history.stages[-1].population, rate, self.factor)


def trial_of(
    level: Level, history: History, kernels_for: Callable[[Ints, Ints], Sequence[Kernel]]
) -> Trial:
    """A trial of a level's step, from some of its survivors."""
    seed, rng = level.chains.address[0], stream(*level.chains.address)
    choose_seeds(level.survivors, len(level.parents), rng)  # The stream goes on from the level's.
    parents = rng.choice(level.survivors, _CHAINS)
    seeds = level_stages(history)[-1].states.ravel()[parents]
    kernels = kernels_for(level.survivors, parents)
    chains = Chains.at(history, seed, seeds, _MOVES, level.chains.target, kernels)
    return Trial(f"tuning {level.label}", level.tolerance, chains, level.factor)


def paper_factor(history: History) -> tuple[float, bool]:
    """The factor on the seeds' spread to use next, and whether it has to be tried first."""
    tuned = [stage for stage in history.stages if isinstance(stage, LevelStage | TrialStage)]
    if not tuned or not isinstance(last := tuned[-1], TrialStage):
        return tuned[-1].factor if tuned else 1.0, True
    if 0.2 <= last.acceptance_rate <= 0.4:
        return last.factor, False
    trials = sum(isinstance(stage, TrialStage) for stage in tuned[-_MOST_TRIALS:])
    return last.factor * (0.6 if last.acceptance_rate < 0.2 else 1.5), trials < _MOST_TRIALS
