"""The paper's two baselines, as users call them."""

from typing import cast

from typing_extensions import Unpack

from subsim_ray.api.execute import check_problem, execute
from subsim_ray.api.options import DEFAULTS, RunOptions, checked, optional
from subsim_ray.api.settings import chosen_seed, least_tolerance, step_rule
from subsim_ray.method.machine import Limits
from subsim_ray.method.mcmc import Mcmc
from subsim_ray.method.rejection import Rejection
from subsim_ray.method.steps import Step
from subsim_ray.model.checks import one_of
from subsim_ray.model.errors import InputError
from subsim_ray.model.problem import Problem
from subsim_ray.results.baselines import McmcResult, RejectionResult


def rejection(
    problem: Problem,
    n_samples: int | None = None,
    *,
    tolerance: float | None = None,
    max_simulations: int | None = None,
    parallel: int | None = None,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> RejectionResult:
    """Sample the posterior and estimate the evidence by rejection, the paper's Algorithm 1.

    Parameters
    ----------
    problem
        The prior, the simulator and the data.
    n_samples
        With a tolerance: go on until at least this many draws lie within it (1000, unless
        `max_simulations` is given). Without one: keep this many, the closest (1% unless given).
    tolerance
        The largest distance that is accepted. The same run folder with another tolerance uses
        every draw again.
    max_simulations
        Never exceeded. Unless both `n_samples` and `tolerance` are given, all of it is spent.
    parallel, seed, **options
        As for `sample`.
    """
    _check_abc_problem(problem)
    budget = optional("max_simulations", max_simulations)
    count = optional("n_samples", n_samples)
    if tolerance is not None:
        tolerance = checked("tolerance", tolerance, least_tolerance(problem))
        count = count or (None if budget else DEFAULTS["n_samples"])
    elif budget is None:
        raise InputError(
            "Give a tolerance, or max_simulations to keep the closest of that many draws."
        )
    else:
        count = count or max(budget // 100, 1)
    if count and budget and count > budget:
        raise InputError(
            f"n_samples is {count:,}, which {budget:,} simulations cannot give. Raise "
            "max_simulations, or lower n_samples."
        )
    goal = Limits(tolerance=tolerance, max_simulations=budget, n_draws=count)
    method = Rejection(problem, chosen_seed(seed), parallel=optional("parallel", parallel) or 1)
    return cast(RejectionResult, execute(method, goal, options, seed=seed, parallel=parallel))


def mcmc(
    problem: Problem,
    n_samples: int = 10_000,
    *,
    tolerance: float,
    n_chains: int = DEFAULTS["n_chains"],
    step: Step = "auto",
    max_simulations: int | None = None,
    seed: int | None = None,
    **options: Unpack[RunOptions],
) -> McmcResult:
    """Sample the posterior by ABC-MCMC, the paper's Algorithm 2.

    The chains start from draws that rejection accepts, which costs about `n_chains` divided by the
    evidence, and leaves nothing to discard.

    Parameters
    ----------
    problem
        The prior, the simulator and the data.
    n_samples
        States in all chains together, rounded up to fill them equally. The same run folder with a
        larger number lengthens the chains.
    tolerance
        The largest distance that is accepted.
    n_chains
        Independent chains, each a task of its own. The error bars come from their differences.
    step
        "auto" (from the spread of the starting points), or a standard deviation in the
        parameters' units: one, or a dict of one for each.
    max_simulations
        Never exceeded. The search for starting points counts.
    seed, **options
        As for `sample`.
    """
    _check_abc_problem(problem)
    chains = checked("n_chains", n_chains)
    count = checked("n_samples", n_samples, low=2 * chains)
    if isinstance(step, str):
        one_of("step", step, ["auto"])
    tolerance = checked("tolerance", tolerance, least_tolerance(problem))
    method = Mcmc(problem, chosen_seed(seed), tolerance, chains, step_rule(step, problem.prior))
    budget = optional("max_simulations", max_simulations, low=chains)
    goal = Limits(tolerance=tolerance, max_simulations=budget, n_draws=count)
    return cast(McmcResult, execute(method, goal, options, seed=seed))


def _check_abc_problem(problem: Problem) -> None:
    check_problem(problem)
    if problem.noise is not None:
        raise InputError(
            "This method accepts by distance, and a problem with a noise model has a likelihood "
            "instead. Use `sample`, or add the noise in the simulator and leave `noise` out."
        )
