"""Small networks that give the distribution of a row of outputs.

Each member of an ensemble starts as a ridge regression with normal residuals, and a network of two
layers learns what that misses. The members are the first axis of every array.
"""

from dataclasses import dataclass

import numpy as np

from subsim_ray.method.likelihood.distribution import Family, Intervals, Singles, times


@dataclass(frozen=True)
class Batch:
    """What a network is evaluated on. The last two axes are (row, parameter set), and broadcast.

    Attributes
    ----------
    terms
        1, the standardised parameters, and then any higher products of them.
    context
        1, and what else is known of a row, such as the steps of a series before it.
    """

    terms: Singles
    context: Singles
    outputs: Intervals


@dataclass(frozen=True)
class Network:
    """An ensemble. A member's regression has `slopes` for the first terms, or for all.

    Attributes
    ----------
    unit, coupling
        The triangular scale of the regression's residuals: each output's sd given those before it,
        and the corrections by those.
    layers
        Three matrices. The first acts on the parameters and the context, and the others have their
        biases as their first column. Empty if the regression is all there is.
    """

    family: Family
    dimension: int
    slopes: Singles
    unit: Singles
    coupling: Singles
    layers: tuple[Singles, ...] = ()

    def member(self, index: int) -> "Network":
        own = slice(index, index + 1)
        regression = self.slopes[own], self.unit[own], self.coupling[own]
        return Network(self.family, self.dimension, *regression, tuple(w[own] for w in self.layers))

    def log_probabilities(self, batch: Batch, gradients: list[Singles] | None = None) -> Singles:
        """With the axes (member, row, parameter set). `gradients` are filled, if given, with those
        of the mean log probability in the `layers`."""
        family, members, terms, context = self.family, len(self.unit), batch.terms, batch.context
        mean = times(self.slopes, terms[:, : self.slopes.shape[2]])
        unit, stated = self.unit[:, None, :, None, None], batch.outputs
        outputs = Intervals(
            stated.centre[:, None] / unit - mean[:, None],
            *(np.minimum(r[:, None] / unit, 1e6) for r in (stated.below, stated.above)),
        )
        if not self.layers:
            numbers = np.zeros((members, 1, family.size, 1, 1), dtype=np.float32)
            return family.log_probabilities(numbers, outputs, self.coupling, None)

        first, second, last = self.layers
        parameters, split = terms[:, 1 : 1 + self.dimension], self.dimension
        first_sums = times(first[..., :split], parameters) + times(first[..., split:], context)
        first_gates = _logistic(first_sums)
        first_units = first_sums * first_gates
        second_sums = times(second[..., 1:], first_units) + second[..., :1, None]
        second_gates = _logistic(second_sums)
        second_units = second_sums * second_gates + first_units
        numbers = times(last[..., 1:], second_units) + last[..., :1, None]
        numbers = numbers.reshape(members, family.components, family.size, *numbers.shape[-2:])
        by_numbers = None if gradients is None else np.empty_like(numbers)
        logs = family.log_probabilities(numbers, outputs, self.coupling, by_numbers)
        if gradients is None or by_numbers is None:
            return logs

        by_numbers /= by_numbers.shape[-1]
        by_last = by_numbers.reshape(members, -1, *numbers.shape[-2:])
        by_units = times(last[..., 1:].swapaxes(1, 2), by_last)
        by_second = by_units * second_gates * (1 + second_sums * (1 - second_gates))
        by_first = by_units + times(second[..., 1:].swapaxes(1, 2), by_second)
        by_first *= first_gates + first_units * (1 - first_gates)
        one = context[:, :1]
        pairs = (
            (by_first, [parameters, context]),
            (by_second, [one, first_units]),
            (by_last, [one, second_units]),
        )
        for gradient, (by_sums, inputs) in zip(gradients, pairs, strict=True):
            joined = np.concatenate(inputs, axis=1)[:, :, 0]
            np.matmul(by_sums[:, :, 0], joined.swapaxes(1, 2), out=gradient)
        return logs


def _logistic(x: Singles) -> Singles:
    found: Singles = np.tanh(0.5 * x)
    found += 1
    found *= 0.5
    return found
