"""The paper's step rule: short trial chains, until the acceptance rate lies in 0.2 to 0.4."""

from collections.abc import Sequence
from dataclasses import dataclass

from subsim_ray.method.metropolis import Chain, acceptance_rate, chain_states
from subsim_ray.method.records import History, Stage
from subsim_ray.model.types import Ints

TRIAL_CHAINS = 10
TRIAL_MOVES = 2
_MOST_TRIALS = 5


@dataclass(frozen=True)
class Trial:
    """A few short chains, whose simulations are counted but give no samples."""

    label: str
    tolerance: float
    jobs: Sequence[Chain]
    seeds: Ints
    factor: float

    def finish(self, history: History) -> Stage:
        rate = acceptance_rate(chain_states(history, self.seeds, self.jobs))
        info = {"acceptance_rate": rate, "factor": self.factor}
        return Stage("tuning", history.stages[-1].population, info)


def paper_factor(history: History) -> tuple[float, bool]:
    """The factor on the seeds' spread to use next, and whether it has to be tried first."""
    last = history.stages[-1]
    factor = float(history.of_kind("prior", "level", "tuning")[-1].info["factor"])
    if last.kind != "tuning":
        return factor, True
    rate = last.info["acceptance_rate"]
    if 0.2 <= rate <= 0.4:
        return factor, False
    exhausted = all(stage.kind == "tuning" for stage in history.stages[-_MOST_TRIALS:])
    return factor * (0.6 if rate < 0.2 else 1.5), not exhausted
