"""OpenTURNS and UQpy on a limit state. Each gives the probability, its interval, calls and rounds.

They see one margin of standard normal inputs, and keep their own defaults where they have them.
A round is a call of the function, on however many points.
"""

from typing import Any

import numpy as np
from scipy import special

from benchmarks.problems.limit_states import LimitState

MOST_KRIGING_CALLS = 120
_POPULATION = 3000
"""UQpy draws this many candidates for each run, and its time grows with their square."""


class _Counted:
    def __init__(self, case: LimitState) -> None:
        self.case, self.calls, self.rounds = case, 0, 0

    def __call__(self, u: Any) -> Any:
        u = np.clip(np.reshape(np.asarray(u), (-1, len(self.case.inputs))), -30, 30)
        self.calls, self.rounds = self.calls + len(u), self.rounds + 1
        x = [
            np.where(own > 0, each.isf(special.ndtr(-own)), each.ppf(special.ndtr(own)))
            for each, own in zip(self.case.inputs, u.T, strict=True)
        ]
        return np.asarray(self.case.worst(np.array(x)))[:, None]

    def record(self, probability: float, cov: float, warned: bool = False) -> dict[str, Any]:
        interval = [probability * (1 + sign * 1.96 * cov) for sign in (-1, 1)]
        cost = {"calls": self.calls, "rounds": self.rounds}
        return {"probability": probability, "interval": interval, "warned": warned, **cost}


def _event(case: LimitState, seed: int) -> tuple[Any, Any, _Counted]:
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    margin, dimension = _Counted(case), len(case.inputs)
    function = ot.PythonFunction(dimension, 1, func_sample=margin)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
    return ot, ot.ThresholdEvent(output, ot.Less(), 0.0), margin


def form(case: LimitState, seed: int) -> dict[str, Any]:
    """FORM, and then importance sampling about its design point to a c.o.v. of 0.1."""
    ot, event, margin = _event(case, seed)
    solver = ot.AbdoRackwitz()
    # At the origin itself, the slope of a symmetric margin is 0.
    solver.setStartingPoint(0.1 * np.random.default_rng(seed).standard_normal(len(case.inputs)))
    try:
        search = ot.FORM(solver, event)
        search.run()
    except (RuntimeError, TypeError):  # It found no design point, and says so.
        return margin.record(np.nan, np.nan, warned=True)
    sampling = ot.PostAnalyticalImportanceSampling(search.getResult())
    sampling.setBlockSize(100)
    sampling.setMaximumOuterSampling(50)
    sampling.setMaximumCoefficientOfVariation(0.1)
    sampling.run()
    result = sampling.getResult()
    return margin.record(result.getProbabilityEstimate(), result.getCoefficientOfVariation())


def subset(case: LimitState, seed: int) -> dict[str, Any]:
    """Subset sampling with 1,000 samples a level."""
    ot, event, margin = _event(case, seed)
    algorithm = ot.SubsetSampling(event)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(100)
    try:
        algorithm.run()
    except TypeError:  # Its variance came out negative.
        return margin.record(np.nan, np.nan, warned=True)
    result = algorithm.getResult()
    return margin.record(result.getProbabilityEstimate(), result.getCoefficientOfVariation())


def kriging(case: LimitState, seed: int) -> dict[str, Any]:
    """AK-MCS with the U function. It suits only probabilities that its population can show."""
    from UQpy.distributions import Normal
    from UQpy.sampling import AdaptiveKriging, UFunction
    from UQpy.surrogates.gaussian_process import GaussianProcessRegression
    from UQpy.utilities.kernels.euclidean_kernels.RBF import RBF
    from UQpy.utilities.MinimizeOptimizer import MinimizeOptimizer

    margin, dimension, rng = _Counted(case), len(case.inputs), np.random.default_rng(seed)
    surrogate = GaussianProcessRegression(
        kernel=RBF(),
        hyperparameters=[2.0] * dimension + [1.0],
        optimizer=MinimizeOptimizer(method="l-bfgs-b"),
        bounds=[[0.3, 100]] * dimension + [[0.1, 100]],
        optimizations_number=1,
        normalize=True,
        noise=False,
        random_state=seed,
    )
    size = int(1000 / case.probability)
    learning = AdaptiveKriging(
        distributions=[Normal() for _ in range(dimension)],
        runmodel_object=_as_model(margin),
        surrogate=surrogate,
        learning_function=UFunction(u_stop=2),
        samples=rng.standard_normal((16, dimension)) * np.linspace(1, 2.5, 16)[:, None],
        learning_nsamples=_POPULATION,
        random_state=seed,
    )
    learning.run(nsamples=MOST_KRIGING_CALLS)
    found = float(np.mean(surrogate.predict(rng.standard_normal((size, dimension))) < 0))
    cov = (size * found) ** -0.5 if found else np.nan
    return margin.record(found, cov, warned=margin.calls >= MOST_KRIGING_CALLS)


def _as_model(margin: _Counted) -> Any:
    from UQpy.run_model.RunModel import RunModel

    class InMemory(RunModel):  # type: ignore[misc]
        """UQpy's own loads the function from a file."""

        def __init__(self) -> None:
            self.qoi_list: list[float] = []

        def run(self, samples: Any = None, append_samples: bool = True) -> None:
            self.qoi_list += margin(samples).ravel().tolist()

    return InMemory()


PEERS = {"OpenTURNS FORM + IS": form, "OpenTURNS subset": subset, "UQpy kriging": kriging}
