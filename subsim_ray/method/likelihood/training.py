"""Training an ensemble of networks, each member stopped early on rows that it does not learn."""

import math
from dataclasses import dataclass, replace

import numpy as np

from subsim_ray.method.likelihood.distribution import Family, Intervals, Singles
from subsim_ray.method.likelihood.network import Batch, Network
from subsim_ray.model.types import Floats, Ints

_HIDDEN = 40  # units in each layer
_LEARNING_RATE = 0.02
_LAST_RATE, _SHAPE_RATE = (
    0.5,
    0.15,
)  # shares of it, for the last layer and for its tails and couplings
_DECAY = 100.0  # of the weights, over the number of runs
_FEW_ROWS = 3  # in a run. With more, each run tells more, and the decay falls with their root.
_SPARSITY = 3.0  # of the couplings' group lasso, over the root of the number of rows
_AVERAGED = 0.1  # The weights that count are a moving average over this share of the steps.
_CHECKS = 16  # of the held-out rows, in a whole training
_PATIENCE = 5  # checks in a row at which every member has clearly got worse
_NEW_AXES = 25  # steps, after which the optimiser finds its axes again
_MOST_ROTATED = 72  # rows of a matrix whose axes are worth finding


@dataclass(frozen=True)
class Examples:
    """Rows to learn from. An example holds several if they are replicates.

    Attributes
    ----------
    shared
        A line for each example: its `n_terms` terms, then its context.
    rows
        With the axes (example, row, value): the outputs, then their reaches below, then above.
    n_runs
        How many runs they come from.
    """

    shared: Singles
    rows: Singles
    n_terms: int
    n_runs: int

    def batch(self, chosen: Ints, most_rows: int, rng: np.random.Generator) -> Batch:
        """A line of examples for each member, and of each example at most so many random rows."""
        shared, length = self.shared[chosen].swapaxes(1, 2)[:, :, None], self.rows.shape[1]
        if length > most_rows:
            rows = self.rows[
                chosen[..., None], rng.integers(length, size=(*chosen.shape, most_rows))
            ]
        else:
            rows = self.rows[chosen]
        outputs = Intervals.of(rows.transpose(0, 3, 2, 1))
        return Batch(shared[:, : self.n_terms], shared[:, self.n_terms :], outputs)


@dataclass(frozen=True)
class Schedule:
    """The most steps of a training, and the examples and their rows in each step."""

    steps: int
    examples: int
    rows: int


def trained(
    start: Network,
    components: int,
    examples: Examples,
    training: Ints,
    held_out: Batch,
    schedule: Schedule,
    rng: np.random.Generator,
) -> Network:
    """The regressions of `start` with networks on top. `training` has each member's examples."""
    family, members = replace(start.family, components=components), len(start.unit)
    inputs = start.dimension + examples.shared.shape[1] - examples.n_terms
    weights = _first_layers(members, family, inputs, start.dimension, rng)

    def network(arrays: list[Singles]) -> Network:
        return replace(start, family=family, layers=tuple(arrays))

    last_rates = np.full((components, family.size, 1), _LAST_RATE, dtype=np.float32)
    last_rates[:, family.parts[3].start :] = _SHAPE_RATE
    rates = np.float32(1), np.float32(1), last_rates.reshape(-1, 1)
    rows_a_run = examples.rows.shape[0] * examples.rows.shape[1] / examples.n_runs
    decay = _DECAY / examples.n_runs / math.sqrt(max(rows_a_run / _FEW_ROWS, 1))
    decays = [np.full(array.shape[2], decay, np.float32) for array in weights]
    decays[0][start.dimension] = decays[1][0] = decays[2][0] = 0.0  # These are the biases.
    couplings = weights[2].reshape(members, components, family.size, -1)[:, :, family.parts[5], 1:]
    sparsity = _SPARSITY / math.sqrt(training.shape[1] * examples.rows.shape[1])
    current, optimisers = network(weights), [_Soap(array) for array in weights]
    gradients, average, best = ([array.copy() for array in weights] for _ in range(3))
    best_scores, waited, steps = None, 0, schedule.steps
    for step in range(1, steps + 1):
        places = rng.integers(training.shape[1], size=(members, schedule.examples))
        chosen = training[np.arange(members)[:, None], places]
        current.log_probabilities(examples.batch(chosen, schedule.rows, rng), gradients)
        # The rate rises at first, and falls through the second half.
        rate = _LEARNING_RATE * min(1, step / 20) * min(1, 0.03 + 2 * (1 - step / steps))
        for place, array in enumerate(weights):
            direction = optimisers[place].direction(gradients[place], step)
            array += rate * (rates[place] * direction - decays[place] * array)
            average[place] += max(1 / (_AVERAGED * steps), 5 / (step + 4)) * (
                array - average[place]
            )
        if couplings.size and step % 4 == 0:  # Most correlations do not vary with the parameters.
            sizes = np.sqrt(np.sum(couplings**2, axis=3, keepdims=True)) + 1e-9
            couplings *= np.maximum(1 - 4 * rate * sparsity / sizes, 0)
        if step % math.ceil(steps / _CHECKS) == 0 or step == steps:
            scores = robust_scores(network(average), held_out)
            best_scores = scores if best_scores is None else best_scores
            gains = scores - best_scores
            best_scores = np.where(gains.mean(axis=1, keepdims=True) > 0, scores, best_scores)
            # Later weights have less of the steps' noise, so only a clear loss counts against them.
            taken = gains.mean(axis=1) >= -gains.std(axis=1) / math.sqrt(gains.shape[1])
            for kept, array in zip(best, average, strict=True):
                kept[taken] = array[taken]
            if (waited := 0 if taken.any() else waited + 1) == _PATIENCE:
                break
    return network(best)


def robust_scores(network: Network, batch: Batch) -> Floats:
    """Each member's mean log probability of each example, where no outlier counts without bound."""
    logs = network.log_probabilities(batch).astype(float)
    floor = np.quantile(logs, 0.1) - 20 - 2 * network.family.width
    return np.asarray(np.maximum(logs, floor - np.log1p(np.abs(logs - floor))).mean(axis=1))


class _Soap:
    """Adam along the principal axes of a matrix's gradients (SOAP; Vyas and others, 2024).

    The inputs of a series are so collinear that plain Adam stays far from the best fit.
    """

    def __init__(self, weights: Singles) -> None:
        members, rows, columns = weights.shape
        self._momentum, self._squares = np.zeros_like(weights), np.zeros_like(weights)
        self._scatters = [np.zeros((members, n, n), weights.dtype) for n in (rows, columns)]
        self._axes: list[Singles | None] = [None, None]

    def direction(self, gradient: Singles, step: int) -> Singles:
        """Uphill, with entries of order 1 along the axes."""
        self._momentum += 0.1 * (gradient - self._momentum)
        for side, lines in enumerate((gradient, gradient.swapaxes(1, 2)) if step % 2 else ()):
            if 1 < lines.shape[1] <= _MOST_ROTATED:
                self._scatters[side] = 0.95 * self._scatters[side] + lines @ lines.swapaxes(1, 2)
                if step % (2 * _NEW_AXES) in (1, _NEW_AXES) or step == 7:
                    self._axes[side] = np.linalg.eigh(self._scatters[side])[1]
        left, right = self._axes
        both = np.array([gradient, self._momentum])
        both = both if left is None else left.swapaxes(1, 2) @ both
        turned, momentum = both if right is None else both @ right
        self._squares += 0.01 * (turned * turned - self._squares)
        unbiased = math.sqrt(1 - 0.99**step) / (1 - 0.9**step)
        found: Singles = (unbiased * momentum / (np.sqrt(self._squares) + 1e-7)).clip(-3, 3)
        found = found if left is None else left @ found
        return found if right is None else found @ right.swapaxes(1, 2)


def _first_layers(
    members: int, family: Family, inputs: int, constant: int, rng: np.random.Generator
) -> list[Singles]:
    """Layers that change nothing yet, but part the components. Input `constant` is 1."""

    def normal(sd: float, *shape: int) -> Floats:
        return sd * rng.standard_normal((members, *shape))

    first = normal((inputs - 1) ** -0.5, _HIDDEN, inputs)
    first[:, :, constant] = normal(0.5, _HIDDEN)
    last = np.zeros((members, family.components, family.size, 1 + _HIDDEN))
    if family.components > 1:
        last[:, :, family.parts[1], 0] = normal(0.5, family.components, family.width)
        last[:, :, family.parts[2], 0] = normal(0.4, family.components, family.width) - 0.3
    layers = (
        first,
        normal(_HIDDEN**-0.5, _HIDDEN, 1 + _HIDDEN),
        last.reshape(members, -1, 1 + _HIDDEN),
    )
    return [layer.astype(np.float32) for layer in layers]
