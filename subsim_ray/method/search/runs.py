"""Every solver run that is known: those reused from elsewhere, and then the run's own."""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.records import SimulationTable
from subsim_ray.method.search.density import at_best_noise
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Bools, Floats, Ints

_MOST_MISMATCH = 0.5  # A repeated run may differ by this many log units, as from rounding.


@dataclass(frozen=True)
class Runs:
    """Solver runs, a row for each: their normal scores, parameter values and flat outputs."""

    u: Floats
    values: Floats
    outputs: Floats
    log_posteriors: Floats
    """The log posterior density at the best noise parameters; -inf for a failed run."""

    def __len__(self) -> int:
        return len(self.u)

    @property
    def failed(self) -> Bools:
        return np.asarray(np.isnan(self.outputs).any(axis=1))


def known_runs(
    problem: Problem,
    reused: tuple[Floats, Floats],
    table: SimulationTable,
    noise: Ints,
    log_posteriors: Floats,
) -> Runs:
    """The reused runs and then the table's. `log_posteriors` are known for the first rows."""
    u, outputs = np.vstack([reused[0], table.u]), np.vstack([reused[1], table.summary])
    values = np.vstack([problem.prior.values(reused[0]), table.values])
    log_posteriors = np.append(log_posteriors, np.full(len(u) - len(log_posteriors), -np.inf))
    new = log_posteriors == -np.inf  # A failed run may have been made again since.
    log_posteriors[new] = at_best_noise(problem, u[new], outputs[new], noise)[1]
    return Runs(u, values, outputs, log_posteriors)


def check_repeatable(jitter: float) -> None:
    """Refuse reused runs, if repeating one changed its log-likelihood by as much as `jitter`."""
    if jitter > _MOST_MISMATCH:
        raise InputError(
            "A reused run was made again and gave another output: the log likelihoods differ by "
            f"{jitter:.2g}. Those runs are of another simulator, their columns are mixed up or "
            "coarsely rounded, or the simulator is random. Mend that or leave reuse out, and "
            "choose a new run folder."
        )
