"""How long the learned likelihood plans a round, and how busy that leaves eight workers.

Simulations take a minute on a simulated clock, with a lognormal spread. Plans take the processor
time that they really take.
"""

import warnings

import numpy as np
from scipy import stats

import subsim_ray as ss
from benchmarks.few_calls.trials import timed_plans
from benchmarks.random_simulators import records
from benchmarks.speed.clock import Times, clocked
from benchmarks.tables import markdown
from subsim_ray.model.types import Floats, Params

WORKERS = 8


def counts(params: Params, rng: np.random.Generator) -> Floats:
    """Four rows of counts, whose ten rates are the parameters."""
    return rng.poisson(params["rates"], (4, 10)).reshape(8, 5).astype(float)


def main() -> None:
    parser = records.new_parser(__doc__)
    parser.add_argument("--budgets", nargs="+", type=int, default=[1000, 10_000])
    parser.add_argument("--sigma", type=float, default=0.5, help="the sd of the times' logarithm")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ss.ResultWarning)
    data = counts({"rates": np.linspace(2, 20, 10)}, np.random.default_rng(0))
    problem = ss.Problem({"rates": stats.lognorm(np.ones(10), scale=8)}, counts, data)
    lines = []
    for budget in options.budgets:
        settings = {"emulate": True, "max_simulations": budget, "parallel": WORKERS, "seed": 0}
        with timed_plans() as plans:
            result, _, busy = clocked(Times(60, options.sigma), WORKERS, problem, **settings)
        seconds = f"{max(plans):.1f}", f"{sum(plans):.1f}"
        lines.append([budget, result.n_rounds, *seconds, f"{busy:.1%}"])
    print(markdown(["calls", "rounds", "slowest plan, s", "all plans, s", "workers busy"], lines))


if __name__ == "__main__":
    main()
