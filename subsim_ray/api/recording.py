"""Putting other work than one simulation through the engine."""

from typing import Any

import numpy as np

from subsim_ray.model.layout import Layout
from subsim_ray.model.problem import Problem, Score
from subsim_ray.model.types import Floats, Params, Simulator


class Recording(Problem):
    """The prior of a problem, with a simulator that returns the very row to be recorded."""

    def __init__(
        self, problem: Problem, work: Simulator, like: Floats, code: dict[str, Any]
    ) -> None:
        """`code` has the parts of the user's code that the work calls."""
        self._code, self._subject = code, problem
        super().__init__(problem.prior, work, like, constraint=problem.constraint)

    @property
    def subject(self) -> Problem:
        return self._subject

    def code(self) -> dict[str, Any]:
        return self._code

    def score(self, output: Any, values: Floats) -> Score:
        return output if isinstance(output, Row) else Score(output, 0.0)


class Row(Score):
    """A row to be recorded with derived quantities. As a raw output, it is the row alone."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self.summary.copy()


def flat(params: Params, layout: Layout) -> Floats:
    """The inferred parameters as one vector, which a simulator that changes them leaves alone."""
    return np.concatenate([np.ravel(params[parameter.name]) for parameter in layout], dtype=float)
