"""A case run by pyABC's ABC-SMC, on one core and a database in memory."""

import logging
import math
from typing import Any

import numpy as np
import pyabc
from pyabc.populationstrategy import ListPopulationSize

from benchmarks.peers.schedules import Schedule
from benchmarks.problems.abc import Case, Population

for _name in ("ABC", "ABC.Sampler", "ABC.History"):
    logging.getLogger(_name).setLevel(logging.ERROR)


class _Prior(pyabc.DistributionBase):
    """The case's prior. Like `_OneModel`, it saves time in SciPy and changes no result."""

    def __init__(self, case: Case, rng: np.random.Generator) -> None:
        self.case, self.rng = case, rng
        self.stock: list[np.ndarray] = []

    def rvs(self) -> pyabc.Parameter:
        self.stock = self.stock or list(self.case.draw(500, self.rng))
        return pyabc.Parameter(dict(zip(self.case.prior, self.stock.pop(), strict=True)))

    def pdf(self, x: pyabc.Parameter) -> float:
        return math.exp(self.case.log_prior(_row(self.case, x)))


class _OneModel:
    def rvs(self) -> int:
        return 0

    def pmf(self, *_: int) -> float:
        return 1.0


class _Kernel(pyabc.MultivariateNormalTransition):
    """pyABC's default kernel. It makes the same draws, without pandas and an SVD for each."""

    def fit(self, table: Any, weights: np.ndarray) -> None:
        super().fit(table, weights)
        left, values, _ = np.linalg.svd(self.cov)
        self.root = left * np.sqrt(values)
        self.names, self.cumulative = table.columns.tolist(), np.cumsum(weights)

    def rvs_single(self) -> pyabc.Parameter:
        index = self.cumulative.searchsorted(np.random.random() * self.cumulative[-1], "right")
        moved = self._X_arr[index] + self.root @ np.random.standard_normal(len(self.names))
        return pyabc.Parameter(dict(zip(self.names, moved.tolist(), strict=True)))


def _row(case: Case, params: pyabc.Parameter) -> np.ndarray:
    return np.array([params[name] for name in case.prior])


def run(case: Case, schedule: Schedule, seed: int) -> Population:
    np.random.seed(seed)  # pyABC's kernels draw from the global generator
    rng = np.random.default_rng(seed)
    abc = pyabc.ABCSMC(
        lambda params: {"distance": case.distance_at(_row(case, params), rng)},
        _Prior(case, rng),
        lambda simulated, _: simulated["distance"],
        population_size=ListPopulationSize(schedule.sizes),
        eps=pyabc.ListEpsilon(list(schedule.tolerances)),
        transitions=_Kernel(scaling=schedule.scaling),
        sampler=pyabc.SingleCoreSampler(),
        model_prior=_OneModel(),
        model_perturbation_kernel=_OneModel(),
    )
    abc.new("sqlite://", {"distance": 0.0}).stores_sum_stats = False
    history = abc.run(max_nr_populations=len(schedule.tolerances))
    table, weights = history.get_distribution()
    return Population(table[list(case.prior)].to_numpy(), weights, history.total_nr_simulations)
