"""How a refinement divides its budget: the size of each level, round and batch of moves.

Sizes depend on the user's `parallel`, never on the workers at hand, so one seed gives one result.
"""

import math

from subsim_ray.method import schedule
from subsim_ray.method.chains import TemperedPosterior
from subsim_ray.method.machine import Limits
from subsim_ray.method.records import History, Stage
from subsim_ray.method.refine.records import (
    ChainsStage,
    RefinedStage,
    RoundStage,
    ScoutStage,
    SideRoundStage,
    is_round,
    main_rounds,
    other_modes,
)

DEFAULT_ESS = 400.0
"""The ESS aimed for by default. It gives each mean to a twentieth of the posterior's sd."""
MANY_DIMENSIONS = 20
"""With more parameters, fitting a full covariance takes more than the usual budget."""
MOST_DIMENSIONS = 1000
"""With more parameters, no subspace of informed directions is looked for."""
GROWTH = 0.7
"""A stage's size as a share of all before it, once the proposal has reached the posterior."""

_CALLS_PER_SAMPLE = 25  # About the cost of an effective sample on MA(2), for want of a budget.
# N is the budget over this many levels, or half as many if chains may have to do all the work.
_LEVELS_PER_BUDGET, _FEWEST_LEVELS = 40, 10
_SMALLEST_LEVEL, _LARGEST_LEVEL = 100, 5000
_LEVEL_PER_DIMENSION, _DIMENSIONS_COUNTED = 20, 25  # Seeds enough to fit a step to.
_FINAL_CHAINS = 32  # Enough for the error bars that come from their differences.
_CALLS_PER_ENTRY, _USUAL_BUDGET = 10, 25_000  # What a covariance takes, and what is assumed.
_TRIAL_PER_DIMENSION = 150  # Draws in rounds, before their weights are held against them.
_CHAINS_PER_RETRY = 4  # Rounds are tried again once chains have spent this many times as much.
_SCOUTS_SHARE = 0.4  # of what the descent has left of the budget, at most
_SMALLEST_ROUND, _ROUNDS_PER_BUDGET = 200, 30  # A small budget still gets this many fits.
# Growth on the way to the posterior. Tempering a likelihood takes more fits than a tolerance does.
_GROWTH_TO_PEAK, _GROWTH_TO_TOLERANCE = 0.12, 0.35

# Overlapping rounds are planned one round late, and have no barrier to spare. Two of these add
# about as much as one of the others.
_OVERLAPPED_GROWTH = 0.3
_FEWEST_ROUNDS = 10  # However many workers wait, the proposal has to be fitted again some times.
_UNSEEN_SHARE = 0.06  # of the budget: a judgement of how far a plan may lag for stragglers' sake
# What side rounds leave of the budget for a mode that may yet be found, and for the way there.
_KEPT_ON_TARGET, _KEPT_OFF_TARGET = 0.25, 0.6


def level_size(limits: Limits, dimension: int, chain_length: int, parallel: int = 1) -> int:
    """N for a run that is to be refined: small, since the levels only have to find the region."""
    budget = limits.max_simulations or _CALLS_PER_SAMPLE * (limits.target_ess or DEFAULT_ESS)
    levels = _LEVELS_PER_BUDGET if dimension <= MANY_DIMENSIONS else _LEVELS_PER_BUDGET / 2
    least = max(_SMALLEST_LEVEL, _LEVEL_PER_DIMENSION * min(dimension, _DIMENSIONS_COUNTED))
    # Level 0 fills the workers. Later ones need to only where chains may have to do all the work.
    least = max(least, parallel * (chain_length if dimension > MANY_DIMENSIONS else 1))
    size = max(min(budget / levels, _LARGEST_LEVEL), min(least, budget / _FEWEST_LEVELS))
    return max(round(size / chain_length), 2) * chain_length


def final_chains(n_chains: int, parallel: int) -> int:
    """The number of final chains: few, so that they grow long enough to forget their ancestors."""
    return max(min(n_chains, max(_FINAL_CHAINS, parallel)), n_chains // 4)


def spent(history: History, *kinds: type[Stage]) -> int:
    """The number of simulations that finished stages of these kinds made."""
    return len(history.rows_of(*kinds))


def in_main_rounds(history: History) -> int:
    """The number of draws in rounds that are finished or under way, without the side rounds."""
    finished = spent(history, RoundStage) - spent(history, SideRoundStage)
    return finished + sum(each.cost for each in history.under_way if each.kind == RoundStage.kind)


def left(history: History, limits: Limits) -> float:
    """The simulations that the budget has left after the stages under way; infinite without one."""
    return (limits.max_simulations or math.inf) - history.n_planned


def left_to_scout(history: History, limits: Limits) -> float:
    """What the mode search may still spend. It gets the levels' cost, and that again for a mode."""
    scouted = spent(history, ScoutStage)
    descent = len(history.table) - scouted - spent(history, SideRoundStage)
    earned = descent * (1 + len(other_modes(history)))
    return min(earned - scouted, _SCOUTS_SHARE * (left(history, limits) + scouted) - scouted)


def still_needed(history: History, limits: Limits) -> float:
    """How many more simulations should reach `target_ess`, at the pace so far."""
    so_far = spent(history, RefinedStage)
    if limits.target_ess is None or not so_far:
        return math.inf
    ess = last.ess if isinstance(last := history.stages[-1], RefinedStage) else math.inf
    if ess >= limits.target_ess:
        return math.inf
    return so_far * (limits.target_ess / ess - 1) - _draws_under_way(history)


def will_suffice(history: History, limits: Limits) -> bool:
    """Whether `target_ess` should be reached once the rounds under way are in."""
    if limits.target_ess is None or not (rounds := history.of(RoundStage)):
        return False
    if limits.tolerance is not None and rounds[-1].population.tolerance > limits.tolerance:
        return False
    return (
        rounds[-1].ess * (1 + _draws_under_way(history) / spent(history, RoundStage))
        >= limits.target_ess
    )


def rounds_pay(history: History, limits: Limits, dimension: int) -> bool:
    """Whether to go on by importance sampling in `dimension` dimensions, rather than by chains."""
    budget = limits.max_simulations or _USUAL_BUDGET
    if dimension > MANY_DIMENSIONS and _CALLS_PER_ENTRY * dimension**2 > budget:
        return False
    in_rounds = spent(history, RoundStage) - spent(history, SideRoundStage)
    latest = main_rounds(history)[-3:]
    if in_rounds < _TRIAL_PER_DIMENSION * dimension or not all(map(_is_degenerate, latest)):
        return True
    return spent(history, ChainsStage) > _CHAINS_PER_RETRY * in_rounds


def samples_to_fit(limits: Limits, dimension: int) -> float:
    """The effective samples that a proposal is fitted to: 1% of the budget, within bounds.

    A small budget must move on from three for each dimension, and over six gain little.
    """
    affordable = (limits.max_simulations or math.inf) / 100
    return min(max(affordable, 3.0 + 3 * dimension), 20.0 + 6 * dimension)


def round_size(
    history: History,
    limits: Limits,
    to_fit: float,
    target: TemperedPosterior,
    arrived: bool,
    parallel: int,
) -> int:
    """The next round's size: small until the proposal has `arrived` at the posterior."""
    growth = GROWTH if arrived else _GROWTH_TO_PEAK if target.power else _GROWTH_TO_TOLERANCE
    return grown(history, limits, _smallest_round(limits, to_fit), growth, parallel)


def grown(history: History, limits: Limits, least: float, growth: float, parallel: int) -> int:
    """The size of a round that adds the share `growth` to those before it."""
    if parallel > 1:
        growth, least = (
            min(growth, _OVERLAPPED_GROWTH),
            max(least, _draws_to_overlap(limits, parallel)),
        )
    return stage_size(history, limits, max(least, growth * in_main_rounds(history)))


def wants_more_rounds(history: History, limits: Limits, parallel: int) -> bool:
    """Whether a straggler in the oldest of the rounds under way could outlast the others."""
    behind = history.under_way[1:]
    drawn = sum(each.cost for each in behind)
    return all(map(is_round, behind)) and drawn < _draws_to_outlast(limits, parallel)


def side_round_size(
    history: History, limits: Limits, to_fit: float, arrived: bool, parallel: int
) -> int:
    """The draws that fill the workers which the last stage leaves idle; 0 if they are too dear."""
    beside = history.under_way[-1]
    idle = schedule.idle_time(beside.jobs, beside.cost / beside.jobs, parallel)
    wanted = max(idle, _smallest_round(limits, to_fit), _draws_to_overlap(limits, parallel))
    if beside.cost > beside.jobs:  # A chain's other calls come on top of its straggler.
        wanted = max(wanted, _draws_to_outlast(limits, parallel, beside.cost / beside.jobs))
    kept = (limits.max_simulations or 0) * (_KEPT_ON_TARGET if arrived else _KEPT_OFF_TARGET)
    size = min(wanted, left(history, limits) - kept)
    return int(size) if size >= max(parallel, to_fit) else 0


def stage_size(history: History, limits: Limits, wanted: float) -> int:
    """`wanted`, cut to what `target_ess` needs, or the whole budget left if that is little more."""
    size = min(wanted, max(still_needed(history, limits), _SMALLEST_ROUND / 2))
    rest = left(history, limits)
    return max(int(rest if rest < 1.5 * size else size), 1)


def _smallest_round(limits: Limits, to_fit: float) -> float:
    affordable = (limits.max_simulations or math.inf) / _ROUNDS_PER_BUDGET
    return max(min(_SMALLEST_ROUND, affordable), 3 * to_fit)


def _draws_to_overlap(limits: Limits, parallel: int) -> float:
    """The number of draws that keep the workers busy until the round before has finished."""
    affordable = (limits.max_simulations or math.inf) / _FEWEST_ROUNDS
    return min(parallel * schedule.slowest(parallel), max(affordable, parallel))


def _draws_to_outlast(limits: Limits, parallel: int, length: float = 1) -> float:
    """The number of draws that outlast a straggling job of `length` calls, within the budget."""
    budget = limits.max_simulations or _CALLS_PER_SAMPLE * (limits.target_ess or DEFAULT_ESS)
    return min(parallel * (schedule.straggler(parallel) + 2 * length), _UNSEEN_SHARE * budget)


def _draws_under_way(history: History) -> int:
    return sum(stage.cost for stage in history.under_way if is_round(stage))


def _is_degenerate(stage: RoundStage) -> bool:
    """Whether a round's ESS is under 5% of its weighted draws, or about 1% if those are many."""
    return not stage.hits or stage.hits_ess < min(0.05 * stage.hits, 10 + 0.01 * stage.hits)
