"""The multistart search for every optimum that has weight. Its descents run in parallel waves."""

from dataclasses import dataclass, field, replace

import numpy as np

from subsim_ray.method.search import columns as roles
from subsim_ray.method.search import starts
from subsim_ray.method.search.columns import Columns
from subsim_ray.method.search.descent import Descent, advance, begin, next_runs, no_rows
from subsim_ray.method.search.runs import Runs
from subsim_ray.method.surrogate.loop import Budget
from subsim_ray.model.problem import Problem
from subsim_ray.model.types import Floats, Ints

NEGLIGIBLE = 10.0
"""An optimum whose mass is this many log units below the greatest has no weight."""
_AGREEING = 7  # Each optimum needs this many starts. An equal one then escapes 1 time in 64.
_WAVE = 8  # This many descents usually begin together.
_MOST_STARTS = 64
_MOST_STEPS = 40
_USUAL_STEPS = 3.4  # A descent takes this many stencils, and more beyond 16 parameters.
_SHARE = 0.5  # Starts that only confirm an optimum may use this share of the budget.
_SHARE_IN_NEED = 0.75  # Descents under way may use this share, as may starts while none agree.
_DRAWS_A_START = 6
_LATER_COST = 0.8  # A later descent is cheaper by this factor: it ends where it meets another.


@dataclass(frozen=True)
class Search:
    """The state of the multistart search. A run is named by its row in `Runs`."""

    draws: Ints
    """The runs that a descent may start from."""
    columns: Columns | None = None
    """The parameters' roles, which are None until a run has had a finite likelihood."""
    descents: tuple[Descent, ...] = ()
    probes: Ints = field(default_factory=no_rows)
    """The runs of the test of the roles, while they are pending."""
    jitter: float | None = None
    """How much the log-likelihood changed when a run was repeated."""
    images: Ints = field(default_factory=no_rows)
    """The runs at mirror images of the best optimum, until starts have been chosen from them."""
    mirrored: float = -np.inf
    """The log posterior density of the last optimum whose mirror images were run."""
    drawn_for: int = 0
    """How many descents there were when draws were last made."""
    starts_due: int = 0
    """How many starts those draws were made for."""
    spent: int = 0
    free_draws: int = 0
    """How many `draws` were known beforehand, and so are not among the runs `spent`."""

    @property
    def noise(self) -> Ints:
        return no_rows() if self.columns is None else self.columns.noise

    def leader(self, index: int) -> int:
        """The index of the descent that this one has joined in the end, or else its own."""
        while self.descents[index].state == "joined":
            index = self.descents[index].leader
        return index

    def count_starts(self, index: int) -> int:
        """How many starts have led to the optimum of this descent."""
        return sum(self.leader(other) == index for other in range(len(self.descents)))

    def is_lonely(self) -> bool:
        """Whether at least half of the starts that found an optimum with weight were alone in it.

        Their share is the Good-Turing chance that a further start finds a new one (Good, 1953).
        """
        found = [self.count_starts(index) for index in self.optima()]
        return 2 * found.count(1) >= sum(found)

    def optima(self) -> list[int]:
        """The index of the leading descent at each optimum with weight, by falling mass."""
        masses = {i: _log_mass(d) for i, d in enumerate(self.descents) if d.state != "joined"}
        ranked = sorted(masses, key=lambda index: -masses[index])
        weighty = [index for index in ranked if masses[index] > masses[ranked[0]] - NEGLIGIBLE]
        # One that was cut short on the flank of a better one is no optimum of its own.
        ended = [self.descents[index] for index in weighty if self.descents[index].has_converged]
        return [
            index
            for index in weighty
            if (own := self.descents[index]).has_converged
            or not any(o.log_posterior > own.log_posterior and _is_beside(own, o) for o in ended)
        ]


def updated(problem: Problem, runs: Runs, search: Search) -> Search:
    """The search after it has taken in the results of its pending runs."""
    if search.columns is None:
        if not np.isfinite(runs.log_posteriors).any():
            return search
        best = int(np.argmax(runs.log_posteriors))
        return replace(search, columns=roles.presumed(problem, runs.u[best], runs.outputs[best]))
    columns = search.columns
    if len(search.probes):
        columns, jitter = roles.tested(problem, runs, columns, search.probes)
        changed = len(columns.noise) < len(search.columns.noise)
        search = replace(search, columns=columns, probes=no_rows(), jitter=jitter)
        if changed:
            return replace(search, descents=())
    descents = [
        advance(problem, runs, d, columns) if len(d.pending) else d for d in search.descents
    ]
    for index in np.argsort([descent.log_posterior for descent in descents], kind="stable"):
        descents[index] = _pruned(descents, int(index), columns)
    return replace(search, descents=tuple(descents))


def next_round(
    problem: Problem, runs: Runs, search: Search, budget: Budget, rng: np.random.Generator
) -> tuple[Search, Floats]:
    """The search with its next runs pending, and their scores, which are empty if it is over."""
    total, left = budget.total, budget.left
    room = min(int(_SHARE_IN_NEED * total) - search.spent, left - total // 10)
    queue = _Queue(len(runs), room, [np.zeros((0, problem.prior.dimension))])
    if search.columns is None and left > 0:
        count = min(max(total // 15, min(total // 4, 12), len(runs) // 2, 1), 100, left)
        count = max(count, min(budget.parallel, total // 4, left))
        queue = replace(queue, room=left)
        rows = queue.add(starts.first_draws(problem, count, rng, central=not len(runs)))
        search = replace(search, draws=np.append(search.draws, rows))
    elif search.columns is not None and not any(descent.active for descent in search.descents):
        search = _queue_draws(problem, search, search.columns, budget, queue, rng)
        if not len(queue):
            search = _begin_descents(problem, runs, search, budget, queue)
    descents = list(search.descents)
    for index in np.argsort([-descent.log_posterior for descent in descents], kind="stable"):
        descent, columns = descents[index], search.columns
        assert columns is not None
        while descent.active and not len(u := next_runs(problem, descent, columns)):
            descent = advance(problem, runs, descent, columns)
        descents[index] = replace(descent, pending=queue.add(u)) if descent.active else descent
    spent = search.spent + len(queue)
    return replace(search, descents=tuple(descents), spent=spent), np.vstack(queue.parts)


@dataclass(frozen=True)
class _Queue:
    """The runs of one round, which will have the rows from `first` on."""

    first: int
    room: int
    parts: list[Floats]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def add(self, u: Floats) -> Ints:
        """Queue runs and return their rows, or queue none if they would exceed `room`."""
        if len(self) + len(u) > self.room:
            return no_rows()
        self.parts.append(u)
        return self.first + np.arange(len(self) - len(u), len(self))


def _queue_draws(
    problem: Problem,
    search: Search,
    columns: Columns,
    budget: Budget,
    queue: _Queue,
    rng: np.random.Generator,
) -> Search:
    """Queue candidate starts for the next wave, and the mirror images of a new best optimum."""
    descents = search.descents
    if not descents:
        return search
    optima = search.optima()
    if descents[optima[0]].log_posterior > search.mirrored + 1:
        images = queue.add(starts.mirror_images(problem, descents[optima[0]], columns, rng))
        search = replace(search, images=images, mirrored=descents[optima[0]].log_posterior)
    if search.drawn_for < len(descents) and (count := _starts_wanted(search, columns, budget)):
        more = max(min(_DRAWS_A_START * count, (queue.room - len(queue)) // 5), 0)
        ends = [d for i, d in enumerate(descents) if d.state != "joined" and i not in optima]
        rows = queue.add(starts.later_draws(problem, ends, more, rng)) if more else no_rows()
        draws = np.append(search.draws, rows)
        search = replace(search, draws=draws, drawn_for=len(descents), starts_due=count)
    return search


def _begin_descents(
    problem: Problem, runs: Runs, search: Search, budget: Budget, queue: _Queue
) -> Search:
    """Begin the next wave of descents. The first wave also queues the test of the roles."""
    columns, descents = search.columns, search.descents
    assert columns is not None
    count = search.starts_due if descents else _starts_wanted(search, columns, budget)
    rows = starts.choose_starts(runs, search.draws, descents, columns, count)
    if len(search.images):
        rows += starts.promising_images(
            problem, runs, search.images, descents[search.optima()[0]], columns
        )
    if rows and search.jitter is None:
        probes = queue.add(roles.probes(problem, runs.u[rows[0]], columns))
        search = replace(search, probes=np.append(rows[0], probes) if len(probes) else probes)
    new = [begin(problem, runs, columns, row) for row in rows]
    return replace(search, descents=(*descents, *new), images=no_rows(), starts_due=0)


def _pruned(descents: list[Descent], index: int, columns: Columns) -> Descent:
    """The descent at `index`, ended if it is bound for another's optimum or will not catch up."""
    descent = descents[index]
    if descent.quadratic is None or descent.state in ("slopes", "joined", "abandoned"):
        return descent
    peak, near = descent.peak(columns), 1 + np.sqrt(len(columns.solver))
    for number, other in enumerate(descents):
        ahead = (other.log_posterior, -number) > (descent.log_posterior, -index)
        if not ahead or other.quadratic is None or other.state in ("joined", "abandoned"):
            continue
        gaps = np.array([peak, descent.u[columns.solver]]) - other.peak(columns)
        there, here = np.linalg.norm(gaps @ other.quadratic.whitening, axis=1)
        bound = max(there, np.linalg.norm(gaps[0] @ descent.quadratic.whitening)) < near
        if bound and here < 4 * near and other.quadratic.gain < near**2 / 2:
            return replace(descent, state="joined", leader=number)
    behind = max(other.log_posterior for other in descents) - descent.log_posterior - NEGLIGIBLE
    recent = descent.log_posteriors[-3:]
    slow = len(recent) == 3 and 3 * (recent[-1] - recent[0]) < behind
    if descent.active and slow:
        return replace(descent, state="abandoned")
    if descent.active and len(descent.log_posteriors) > _MOST_STEPS:
        return replace(descent, state="stuck")
    return descent


def _is_beside(descent: Descent, optimum: Descent) -> bool:
    if descent.quadratic is None or optimum.quadratic is None:
        return False
    gap = descent.quadratic.chart.centre - optimum.quadratic.chart.centre
    return bool(np.linalg.norm(gap @ optimum.quadratic.whitening) < 4 * (1 + np.sqrt(len(gap))))


def _log_mass(descent: Descent) -> float:
    """The log mass of a descent's optimum by Laplace's approximation, up to a constant."""
    if descent.quadratic is None:
        return -1e300 if descent.log_posterior == -np.inf else descent.log_posterior - 1e6
    return descent.log_posterior - float(np.log(descent.quadratic.precisions).sum()) / 2


def _starts_wanted(search: Search, columns: Columns, budget: Budget) -> int:
    """How many descents to begin now."""
    cost = _USUAL_STEPS * (len(columns.solver) + 3) * max(len(columns.solver) / 16, 1)
    # In a typical round a descent takes a third of a set of slopes. Two waves in one usually agree.
    total, at_once = budget.total, 3 * budget.parallel // (len(columns.solver) + 1)
    wave = min(max(_WAVE, at_once), 2 * _WAVE)
    if not search.descents:
        return int(np.clip((_SHARE * total) // cost, 1, wave))
    found = [search.count_starts(index) for index in search.optima()]
    if sum(found) >= _AGREEING * len(found):
        return 0
    share, least = (_SHARE_IN_NEED, 1) if search.is_lonely() else (_SHARE, 3)
    on_descents = search.spent - (len(search.draws) - search.free_draws)
    each = _LATER_COST * on_descents / len(search.descents) + 1
    affordable = (share * total - search.spent) // (each if least == 1 else each + _DRAWS_A_START)
    count = int(min(affordable, 2 * _WAVE, _MOST_STARTS - len(search.descents)))
    return min(count, max(wave, len(search.descents) // 2)) if count >= least else 0
