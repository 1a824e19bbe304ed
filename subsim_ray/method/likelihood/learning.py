"""Learning the likelihood of all blocks from the runs in a region, each in its best form."""

import functools
import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from subsim_ray.method.likelihood import calibration, dependence
from subsim_ray.method.likelihood.blocks import Block
from subsim_ray.method.likelihood.density import FOLDS, Density, fitted_density
from subsim_ray.method.likelihood.forms import Form, candidate_forms, rows_of
from subsim_ray.model.types import Floats, Ints

_MOST_VALUES, _FEWEST_RUNS = 800_000, 150  # Of longer outputs, only the latest runs are learned.
_MIXED_WIDTH = 4  # A mixture of wider vectors takes too many runs to learn.
_TEST_WORK = 1.5e6  # for each member, in units of `Density.cost`
_LARGEST_GROUP, _MOST_TESTS = 100, 300  # of a member's held-out runs


@dataclass(frozen=True)
class Choice:
    """A block's form, and the components of its network: 0 for a regression alone."""

    form: Form
    components: int


@dataclass(frozen=True)
class Lesson:
    """The runs to learn from.

    Attributes
    ----------
    values, parameters, outputs
        A line for each run in the region, the latest first: its parameters as they were given, the
        same standardised, and its outputs. The observed data are the last line of those.
    all_parameters, all_outputs
        The last two for runs anywhere, without the data. They show which outputs are irrelevant.
    """

    values: Floats
    parameters: Floats
    outputs: Floats
    all_parameters: Floats
    all_outputs: Floats

    @staticmethod
    def most_runs(width: int) -> int:
        """How many runs are learned from, if each has `width` outputs."""
        return max(_MOST_VALUES // width, _FEWEST_RUNS)


@dataclass(frozen=True)
class Likelihood:
    """The product of the blocks' densities. A block whose outputs never vary has none."""

    choices: tuple[Choice | None, ...]
    densities: tuple[Density, ...]
    parameters: Floats
    members: int
    effort: float

    @property
    def cost(self) -> int:
        return sum(density.cost for density in self.densities)

    def of_data(self, parameters: Floats) -> Floats:
        """The log-likelihood of the observed data, with a line for each member."""
        data = np.array([-1])
        return np.array([self._sum(m, data, parameters)[0] for m in range(self.members)])

    @cached_property
    def groups(self) -> Ints:
        """Held-out runs, with the axes (group, run). A group's runs are of one member's fold."""
        return _groups(len(self.parameters), self.members, self.effort * _TEST_WORK / self.cost)

    @cached_property
    def held_out(self) -> Floats:
        """The log-likelihood of each run of the `groups` at each of its group's parameters."""
        return self.of_groups(self.groups)

    def of_own_parameters(self) -> Floats:
        """The log-likelihood of held-out runs, each at the parameters that it was made with."""
        count, found = min(len(self.parameters) // FOLDS, _MOST_TESTS), []
        for member in range(self.members):
            runs = member + FOLDS * np.arange(count)
            own = [
                each.own_log_likelihoods(member, runs, self.parameters[runs])
                for each in self.densities
            ]
            found.append(np.sum(own, axis=0))
        return np.concatenate(found)

    def of_groups(self, groups: Ints) -> Floats:
        return np.array([self._sum(own[0] % FOLDS, own, self.parameters[own]) for own in groups])

    def _sum(self, member: int, runs: Ints, parameters: Floats) -> Floats:
        logs = [density.log_likelihoods(member, runs, parameters) for density in self.densities]
        return np.asarray(np.sum(logs, axis=0))


def chosen_forms(
    blocks: tuple[Block, ...], lesson: Lesson, stated: str, effort: float, rng: np.random.Generator
) -> Likelihood:
    """Fit every form that suits each block, and keep the best on held-out runs."""
    winners = []
    for block in blocks:
        forms = candidate_forms(block, lesson.outputs, lesson.parameters, stated, rng)
        rivals = [_fitted(block, form, None, lesson, 2, effort, rng) for form in forms]
        fitted = [rival for rival in rivals if rival.densities]
        winners.append(functools.reduce(_better, fitted) if fitted else rivals[0])
    return _product(winners)


def _better(holder: Likelihood, rival: Likelihood) -> Likelihood:
    """The `holder`, unless the `rival` beats it on held-out runs by a standard error.

    Two densities of the same outputs compare by likelihood. Any others compare by how well the
    runs pick out their own parameters, which is the noisier score.
    """
    first, second = (each.densities[0].rows for each in (holder, rival))
    if first.is_whole and (first.measure, first.used) == (second.measure, second.used):
        gains = rival.of_own_parameters() - holder.of_own_parameters()
        gains = gains.clip(*np.quantile(gains, [0.02, 0.98]))
    else:
        groups = max(holder, rival, key=lambda each: each.cost).groups
        logs = [each.of_groups(groups) for each in (holder, rival)]
        before, after = (calibration.information(x, calibration.best_power(x)) for x in logs)
        gains = after - before
    return rival if gains.mean() > gains.std() / math.sqrt(gains.size) else holder


def _product(parts: list[Likelihood]) -> Likelihood:
    densities = tuple(density for part in parts for density in part.densities)
    return replace(parts[0], choices=tuple(part.choices[0] for part in parts), densities=densities)


def refitted(
    blocks: tuple[Block, ...],
    choices: tuple[Choice | None, ...],
    lesson: Lesson,
    members: int,
    effort: float,
    rng: np.random.Generator,
) -> Likelihood | None:
    """The likelihood in the forms chosen before; None if one of them no longer applies."""
    found = []
    for block, choice in zip(blocks, choices, strict=True):
        if choice is None:  # Its outputs did not vary. The next contest will see if they do now.
            found.append(Likelihood((None,), (), lesson.parameters, members, effort))
            continue
        found.append(_fitted(block, choice.form, choice.components, lesson, members, effort, rng))
        if not found[-1].densities:
            return None
    return _product(found)


def _fitted(
    block: Block,
    form: Form,
    components: int | None,
    lesson: Lesson,
    members: int,
    effort: float,
    rng: np.random.Generator,
) -> Likelihood:
    """One block's likelihood in one form. With None for `components`, they are chosen too."""

    @cache
    def relevance() -> Floats:
        outputs = lesson.all_outputs[:, block.places[block.places >= 0]]
        return dependence.p_values(outputs, lesson.all_parameters)

    rows = rows_of(form, block, lesson.outputs, lesson.parameters, relevance, rng)
    if rows is None:
        return Likelihood((None,), (), lesson.parameters, members, effort)
    if components is not None:
        tried: tuple[int, ...] = (max(components, 1),)
    elif rows.cells.shape[1] > 1:
        tried = (3,) if rows.cells.shape[2] <= 3 * _MIXED_WIDTH else (1,)
    else:
        tried = (1, 4) if rows.cells.shape[2] <= 3 * _MIXED_WIDTH else (1,)
    density = fitted_density(rows, lesson.parameters, members, tried, effort, rng)
    kept = density.network.family.components * bool(density.network.layers)
    return Likelihood((Choice(form, kept),), (density,), lesson.parameters, members, effort)


def _groups(runs: int, members: int, pairs: float) -> Ints:
    """Groups of each member's held-out runs, with about this many pairs within them for each."""
    count = int(min(runs // FOLDS, _MOST_TESTS, max(pairs / 8, 16)))
    size = int(np.clip(pairs / count, min(8, count), min(_LARGEST_GROUP, count)))
    number = math.ceil(count / size)
    count = number * (count // number)
    lines = [member + FOLDS * np.arange(count) for member in range(members)]
    return np.vstack([line.reshape(-1, number).T for line in lines])
