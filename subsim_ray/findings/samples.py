"""Weighted samples: the record that every result is built on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from subsim_ray.method.records import Population, SimulationTable
from subsim_ray.model.types import Floats, Ints
from subsim_ray.stats.moments import Moments, moments


@dataclass(frozen=True, eq=False)
class Samples:
    """A method's answer. The samples need not be simulations, and what a method lacks is None.

    Attributes
    ----------
    u, values
        A flat row for each sample: as standard normal scores, and as parameter values.
    weights
        They sum to 1.
    groups
        Error bars take samples of different groups as independent, and those of one as related.
    tolerance
        The largest distance that a sample may have.
    distances
        Each sample's distance from the data; with a noise model, minus its log-likelihood.
    rows
        If the samples are simulations, their rows in the run's table.
    errors
        The standard error of each column's mean, where the weights and groups cannot tell it.
    outputs, with_output
        If the samples are no simulations: flat summaries predicted at an equally weighted
        selection of them, and the indices of that selection. They show the fit to the data.
    """

    u: Floats
    values: Floats
    weights: Floats
    groups: Ints
    tolerance: float = math.inf
    log_evidence: float = math.nan
    log_evidence_se: float = math.nan
    distances: Floats | None = None
    rows: Ints | None = None
    errors: Floats | None = None
    outputs: Floats | None = None
    with_output: Ints | None = None

    @classmethod
    def simulated(cls, table: SimulationTable, population: Population) -> "Samples":
        """The simulations that a stage has chosen from the table, with its weights."""
        rows = population.rows
        found = table.u[rows], table.values[rows]
        return cls(*found, distances=table.distance[rows], **vars(population))

    @classmethod
    def none(cls, table: SimulationTable) -> "Samples":
        """No samples, for a run that has no answer yet."""
        return cls(table.u[:0], table.values[:0], np.zeros(0), table.stage[:0])

    @cached_property
    def moments(self) -> Moments:
        """The mean, sd, error and ESS of each column of `values`."""
        found = moments(self.values, self.weights, self.groups)
        if self.errors is None:
            return found
        ess = np.divide(found.sd, self.errors, out=np.sqrt(found.ess), where=found.sd > 0) ** 2
        return replace(found, error=self.errors, ess=ess)

    @property
    def population(self) -> Population:
        """As a stage would record them. Samples that are no simulations have no rows."""
        rows = np.zeros(0, dtype=np.int64) if self.rows is None else self.rows
        evidence = self.log_evidence, self.log_evidence_se
        return Population(rows, self.weights, self.groups, self.tolerance, *evidence)
