"""A case run by ELFI's SMC, in this process."""

from typing import Any

import elfi
import numpy as np
from elfi.examples.ma2 import CustomPrior1, CustomPrior2

from benchmarks.peers.schedules import Schedule
from benchmarks.problems.abc import MA2, Case, Population

# ELFI finishes the batch in which a generation fills, which wastes half a batch on average.
BATCH = 50


class _Frozen:
    """Hides a SciPy distribution from ELFI's copying of the model, which is slow for them."""

    def __init__(self, distribution: Any) -> None:
        self.rvs, self.pdf, self.logpdf = distribution.rvs, distribution.pdf, distribution.logpdf

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Frozen":
        return self


def _priors(case: Case, model: elfi.ElfiModel) -> list[elfi.Prior]:
    if case is MA2:
        # ELFI has no constraints, but its own example has this triangle as conditional priors.
        first = elfi.Prior(CustomPrior1, 2, model=model, name="theta1")
        return [first, elfi.Prior(CustomPrior2, first, 1, name="theta2")]
    return [elfi.Prior(_Frozen(p), model=model, name=name) for name, p in case.prior.items()]


def run(case: Case, schedule: Schedule, seed: int) -> Population:
    rng = np.random.default_rng(seed)
    calls = 0

    def distances(*columns: np.ndarray, **_: Any) -> np.ndarray:
        nonlocal calls
        calls += len(columns[0])
        return case.distances_at(np.column_stack(columns), rng)

    priors = _priors(case, elfi.new_model())
    output = elfi.Simulator(distances, *priors, observed=np.zeros(1), name="output")
    distance = elfi.Discrepancy(lambda values, observed: values, output, name="distance")
    sampler = elfi.SMC(distance, batch_size=BATCH, seed=seed)
    # A second call carries the first one on, which is how ELFI changes the population's size.
    sampler.sample(schedule.early_size, thresholds=list(schedule.tolerances[:-1]), bar=False)
    last = sampler.sample(schedule.last_size, thresholds=[schedule.tolerances[-1]], bar=False)
    return Population(case.rows(last.samples), last.weights / last.weights.sum(), calls)
