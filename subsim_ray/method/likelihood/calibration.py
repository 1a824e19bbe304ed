"""Whether a learned likelihood gives honest posteriors, by runs that it was not fitted to.

Each held-out run is a data set whose parameters are known. Take a group of such runs, and let each
choose among the group's parameters by the likelihood. If the likelihood is right, that choice is
the run's exact posterior, whatever proposal the group was drawn from. So:

- how well runs pick out their own parameters scores a likelihood, even one of other summaries;
- the power of the likelihood that scores best says how much too narrow it is;
- the ranks of the true parameters in those posteriors should be uniform (Talts and others, 2018).
"""

import numpy as np
from scipy import optimize, special

from subsim_ray.model.types import Floats

LEAST_POWER = 0.02
_MOST_POWER = 3.0
_BLUNDER = 0.002  # the share of runs that may be badly misjudged, without widening all posteriors


def log_posteriors(logs: Floats, power: float) -> Floats:
    """From log-likelihoods with the axes (group, run, parameters) to posteriors over the last."""
    return np.asarray(special.log_softmax(power * logs, axis=2))


def information(logs: Floats, power: float) -> Floats:
    """For each run, the log of how much likelier than chance it picks its own parameters.

    Its mean is a lower bound on the mutual information (van den Oord, Li and Vinyals, 2018).
    """
    own = np.einsum("grr->gr", log_posteriors(logs, power)).ravel() + np.log(logs.shape[2])
    return np.asarray(np.logaddexp(own + np.log1p(-_BLUNDER), np.log(_BLUNDER)))


def best_power(logs: Floats) -> float:
    """The power of the likelihood that gives the most `information`. It is 1 for a right one."""
    bounds = np.log([LEAST_POWER, _MOST_POWER])
    found = optimize.minimize_scalar(
        lambda log: -information(logs, np.exp(log)).mean(), bounds=bounds, options={"xatol": 0.01}
    )
    return float(np.exp(found.x))


def ranks(logs: Floats, power: float, values: Floats, rng: np.random.Generator) -> Floats:
    """For each run and parameter, the share of the run's posterior below its true value.

    `values` has the axes (group, run, parameter). Ties are broken at random.
    """
    weights = np.exp(log_posteriors(logs, power))
    found = []
    for column in np.moveaxis(values, 2, 0):
        signs = np.sign(column[:, :, None] - column[:, None])
        below, tied = (np.sum(weights * (signs == side), axis=2).ravel() for side in (1, 0))
        found.append(below + tied * rng.random(len(tied)))
    return np.column_stack(found)
