"""How often the checks of a problem fire: on right models, and on each kind of fault.

Every run has new data. Those of a right model are simulated at a draw from its prior, unless the
case names the truth.
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

import subsim_ray as ss
from benchmarks.tables import markdown
from examples.influenza import model as influenza
from examples.ma2 import model as ma2
from examples.oscillator import model as oscillator
from subsim_ray.method.prior_draws import draw_prior
from subsim_ray.model.types import Floats, Params

PHRASES = {
    "reach": "does not reach",
    "fit": "does not fit",
    "tail": "prior's tail",
    "bound": "is pressed against",
    "units": "nearly all of the distance",
    "seed": "seeds a generator",
    "unused": "little of what the data tell",
}
U, N, NOISE = stats.uniform, stats.norm, ss.noise
X = np.linspace(0, 1, 30)
PLAIN = {"n_samples": 250, "max_levels": 5}
EXACT = {"n_samples": 200, "max_simulations": 1000}


@dataclass(frozen=True)
class Case:
    """A problem, how to run it, and the check that should fire, if any."""

    problem: ss.Problem
    fault: str | None = None
    data: Callable[[np.random.Generator], Any] | None = None
    truth: Params = field(default_factory=dict)
    options: dict[str, Any] | None = None
    method: Callable[..., ss.Result] = ss.sample

    def run(self, seed: int, **options: Any) -> ss.Result:
        rng, problem = np.random.default_rng([7, seed]), self.problem
        if self.data is None:
            values = problem.prior.values(draw_prior(problem, 1, rng)[0])
            params = problem.prior.layout.params(values) | self.truth
            observed = problem.replicate(problem.simulate(params, rng), params, rng)
        else:
            observed = self.data(rng)
        options = (self.options or (EXACT if problem.noise else PLAIN)) | options
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ss.ResultWarning)
            problem = problem.with_observed(observed)
            return self.method(problem, seed=seed, backend="serial", progress=False, **options)


def fired(result: ss.Result) -> set[str]:
    return {name for name, phrase in PHRASES.items() if any(phrase in w for w in result.warnings)}


def scatter(params: Params, rng: np.random.Generator) -> float:
    return rng.normal(params["x"], 0.1)


def twice(params: Params, rng: np.random.Generator) -> Floats:
    return rng.normal(params["x"], 0.03, 2)


def heavy(params: Params, rng: np.random.Generator) -> Floats:
    return params["x"] + 0.05 * rng.standard_cauchy(3)


def line(params: Params, rng: np.random.Generator) -> Floats:
    return params["a"] + params["b"] * X


def noisy_line(params: Params, rng: np.random.Generator) -> Floats:
    return rng.normal(line(params, rng), 0.1)


def decay(params: Params, rng: np.random.Generator) -> Floats:
    return 40 * params["a"] * np.exp(-4 * params["b"] * X)


def counts(params: Params, rng: np.random.Generator) -> Floats:
    return rng.poisson(decay(params, rng))


def epidemic(params: Params, rng: np.random.Generator) -> Floats:
    """The susceptible and the ill on each of 30 days, in a chain-binomial model."""
    susceptible, ill, days = 490, 10, []
    for _ in range(30):
        new = rng.binomial(susceptible, -np.expm1(-params["beta"] * ill / 500))
        susceptible -= new
        ill += new - rng.binomial(ill, -np.expm1(-params["gamma"]))
        days.append((susceptible, ill))
    return np.array(days)


def mixed_units(params: Params, rng: np.random.Generator) -> Floats:
    return rng.normal([params["a"], params["b"]], 0.03) * [1e8, 1e-6]


def fixed_seed(params: Params, rng: np.random.Generator) -> float:
    return np.random.default_rng(0).poisson(100 * params["x"])


def passed_seed(params: Params, rng: np.random.Generator) -> float:
    return np.random.default_rng(rng.integers(2**32)).normal(params["x"], 1e-4)


def cases() -> dict[str, Case]:
    x, ab = {"x": U(0, 1)}, {"a": U(0.5, 1), "b": U(0.5, 1)}
    scaled, flat = ab | {"s": stats.loguniform(0.02, 2)}, np.ones(len(X))
    one, two = ss.Problem(x, scatter, 0), ss.Problem(x, twice, [0, 0])
    series, normal = ss.Problem(ab, noisy_line, flat), ss.Problem({"x": N(0, 0.3)}, scatter, 0)
    triangle = {"theta1": U(-2, 4), "theta2": U(-1, 2)}
    rates = {
        "beta": stats.truncnorm(-2, np.inf, 2),
        "gamma": stats.truncnorm(-0.8, np.inf, 0.4, 0.5),
    }
    rates["k"] = stats.expon(scale=0.2)
    spring = {"stiffness": U(0, 3), "damping": U(0, 3)}
    rejection = {"method": ss.rejection, "options": {"n_samples": 60, "max_simulations": 1000}}
    emulated = {"emulate": True}

    def noisy(noise: Any, model: Any = line, prior: Any = ab) -> ss.Problem:
        return ss.Problem(prior, model, flat, noise=noise)

    def around(mean: Any, sd: float = 0.1) -> Callable[[np.random.Generator], Any]:
        return lambda rng: rng.normal(mean, sd)

    gauss, unknown = noisy(NOISE.Gaussian(0.1)), noisy(NOISE.Gaussian("s"), prior=scaled)
    bent = 1 + X + 0.3 * np.sin(3 * np.pi * X)
    wide = {"beta": stats.loguniform(0.05, 5), "gamma": stats.loguniform(0.02, 2)}
    raw = {
        "fault": "unused",
        "truth": {"beta": 0.5, "gamma": 0.2},
        "options": {"refine": True, "max_simulations": 1000},
    }
    return {
        "one summary": Case(one),
        "normal prior": Case(normal),
        "truth at a bound": Case(one, truth={"x": 1.0}),
        "Cauchy errors": Case(ss.Problem(x, heavy, np.zeros(3))),
        "series": Case(series),
        "series, truth at a bound": Case(series, truth={"b": 0.5}),
        "counts, by rejection": Case(ss.Problem(ab, counts, flat), **rejection),
        "mixed units, scaled": Case(ss.Problem(ab, mixed_units, [0, 0], distance="scaled")),
        "seeded from rng": Case(ss.Problem(x, passed_seed, 0)),
        "MA(2)": Case(ss.Problem(triangle, ma2.simulate, [0, 0], constraint=ma2.invertible)),
        "influenza": Case(ss.Problem(rates, influenza.simulate, np.ones(14), influenza.log_counts)),
        "Gaussian": Case(gauss),
        "Gaussian, truth at a bound": Case(gauss, truth={"b": 0.5}),
        "Gaussian, unknown sd": Case(unknown),
        "lognormal": Case(noisy(NOISE.LogNormal("s"), decay, scaled)),
        "Student t": Case(noisy(NOISE.StudentT(0.1, 2))),
        "Poisson": Case(noisy(NOISE.Poisson(), decay)),
        "negative binomial": Case(noisy(NOISE.NegativeBinomial("s"), decay, scaled)),
        "emulated": Case(gauss, options=emulated),
        "data beyond every simulation": Case(one, "reach", around(2.0)),
        "summaries that disagree": Case(two, "reach", around([0.3, 0.7], 0.03)),
        "series with a bend": Case(series, "reach", around(2 * bent - 1 - X), **rejection),
        "data beyond a bound": Case(series, "bound", around(0.4 + 1.8 * X)),
        "data in the prior's tail": Case(normal, "tail", around(1.6), options={"n_samples": 250}),
        "mixed units": Case(ss.Problem(ab, mixed_units, [0, 0]), "units"),
        "oscillator": Case(ss.Problem(spring, oscillator.simulate, np.zeros(300)), "unused"),
        "raw series": Case(ss.Problem(wide, epidemic, np.ones((30, 2))), **raw),
        "raw series, learned": Case(
            ss.Problem(wide, epidemic, np.ones((30, 2)), distance="learned"), **raw
        ),
        "fixed seed": Case(ss.Problem(x, fixed_seed, 0), "seed"),
        "noise understated": Case(gauss, "fit", around(1 + X, 0.25)),
        "an outlier": Case(gauss, "fit", around(1 + X + 0.8 * (X[9] == X))),
        "a bend, unknown sd": Case(unknown, "fit", around(bent)),
        "a bend, emulated": Case(unknown, "fit", around(bent), options=emulated),
        "overdispersed counts": Case(
            noisy(NOISE.Poisson(), decay),
            "fit",
            lambda rng: rng.poisson(decay({"a": 1, "b": 0.6}, rng) * rng.gamma(2, 0.5, len(X))),
        ),
        "Gaussian, beyond a bound": Case(unknown, "bound", around(0.8 + 1.9 * X)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="cases to run (default: all)")
    parser.add_argument("--runs", type=int, default=40, help="of each right model")
    parser.add_argument("--faulty-runs", type=int, default=10)
    arguments, rows = parser.parse_args(), []
    for name, case in cases().items():
        if arguments.names and name not in arguments.names:
            continue
        runs, start = arguments.faulty_runs if case.fault else arguments.runs, time.process_time()
        found = Counter(check for seed in range(runs) for check in fired(case.run(seed)))
        seconds = f"{time.process_time() - start:.1f}"
        rows.append([name, case.fault or "", runs, *(found[c] or "" for c in PHRASES), seconds])
    print(markdown(["case", "fault", "runs", *PHRASES, "CPU s"], rows))


if __name__ == "__main__":
    main()
