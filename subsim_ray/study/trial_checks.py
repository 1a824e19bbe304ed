"""The faults of a problem that a handful of trials can show. A run looks closer."""

from collections.abc import Iterator, Sequence

import numpy as np

from subsim_ray.method.records import Simulation
from subsim_ray.model.distances import DISTANCES
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats

# These are judgements. A few trials say little, so only a gross fault counts.
_FEWEST = 3
_RANGES, _LOG_RANGES = 100, 10  # by which the data overshoot the trials, times their number
_NOISE_SDS = 5
_GAP = 100  # between the sizes of the summaries that count, and of those that do not


def problem_doubts(problem: Problem, trials: Sequence[Simulation]) -> Iterator[str]:
    """`trials` are good ones, at draws from the prior."""
    if problem.noise is None and (where := problem.fingerprint_of("simulator").own_seed):
        yield (
            f"The simulator ignores `rng` and makes a generator of its own (in {where}). With a "
            "fixed seed every call has the same noise, and without one a run cannot be repeated. "
            "Draw every random number from the `rng` argument."
        )
    if len(trials) < _FEWEST:
        return
    simulated, observed = np.array([t.summary for t in trials]), problem.observed_summary
    varied = np.ptp(simulated, axis=0) > 1e-12 * np.abs(simulated[0])
    far = varied & _overshoots(simulated, observed) & _beyond_noise(problem, trials)
    if far.sum() > varied.sum() / 2:
        first = int(np.argmax(far))
        yield (
            f"The data lie far from every trial: one is {observed[first]:.4g}, where the trials "
            f"gave {simulated[:, first].min():.4g} to {simulated[:, first].max():.4g}. Check the "
            "units and the order of the data, and whether the prior is too narrow."
        )
    if (
        problem.noise is None
        and isinstance(problem.distance, str)
        and problem.distance in DISTANCES
    ):
        # Where the data are 0, the trials may differ by rounding alone.
        sizes = np.sort(np.abs(simulated - observed).max(axis=0)[varied & (observed != 0)])
        if len(jumps := np.flatnonzero(sizes[:-1] < sizes[1:] / _GAP)):
            yield (
                f"{jumps[-1] + 1:,} of the {len(observed):,} summaries would hardly count in the "
                f"distance: they miss the data by at most {sizes[jumps[-1]]:.2g}, and others by "
                f'{sizes[-1]:.2g}. Set distance = "scaled", or bring them to one size.'
            )


def _overshoots(simulated: Floats, observed: Floats) -> Bools:
    """Values of one sign must do so on a log scale too, since a prior may span decades."""

    def ranges(rows: Floats, data: Floats) -> Floats:
        low, high = rows.min(axis=0), rows.max(axis=0)
        found: Floats = len(rows) * np.maximum(data - high, low - data) / (high - low)
        return found

    with np.errstate(all="ignore"):
        logs = ranges(np.log(simulated / observed), np.zeros(len(observed)))
        sparse = (simulated == 0).any(axis=0)  # Such as epidemics that have all but died out.
        far: Bools = (ranges(simulated, observed) > _RANGES) & ~(logs <= _LOG_RANGES) & ~sparse
    return far


def _beyond_noise(problem: Problem, trials: Sequence[Simulation]) -> Bools:
    beyond = np.full(len(problem.observed_summary), problem.noise is None)
    if (noise := problem.noise_model) is None:
        return beyond
    whole, rng = np.full(problem.present.shape, np.nan), np.random.default_rng(0)
    whole[problem.present] = problem.observed_summary
    beyond = ~beyond
    for trial in trials:
        scores = noise.scores(trial.summary, whole, problem.prior.layout.params(trial.values), rng)
        beyond &= scores is not None and np.abs(scores) > _NOISE_SDS
    return beyond
