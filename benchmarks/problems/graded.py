"""Problems with known answers, on which the verdict is judged.

Each is a deterministic function of one to three parameters, seen through Gaussian noise. So it can
be run with a noise model, or as ABC with the noise in the simulator, and either posterior follows
from a grid. `HELD_OUT` were written after the checks were settled, and nothing was tuned on them.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

import subsim_ray as ss

Function = Callable[..., list[Any]]
T = np.linspace(0.5, 5, 6)


@dataclass(frozen=True)
class Answer:
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float


@dataclass(frozen=True, eq=False)
class Case:
    """`function` takes arrays too, and gives NaN where the solver fails."""

    prior: dict[str, Any]
    function: Function
    data: list[float]
    sd: float
    hard: str = ""
    """In what way, if it is."""
    misfit: bool = False
    """The model cannot have made the data, so only a result in doubt is right."""

    def problem(self, exact: bool) -> ss.Problem:
        if exact:
            return ss.Problem(self.prior, self._solve, self.data, noise=ss.noise.Gaussian(self.sd))
        return ss.Problem(self.prior, self._simulate, self.data)

    def answer(self, tolerance: float | None) -> Answer:
        """The exact posterior with None, and otherwise that of ABC at this tolerance."""
        count = len(self.data)
        if tolerance is None:
            reach = np.sqrt(self._least_misfit**2 + 40)
        else:
            reach = max(tolerance / self.sd, self._least_misfit) + 6
        values, misfits, log_mass = self._cells(float(np.ceil(reach)))
        if tolerance is None:
            logs = -(misfits**2) / 2 - count * np.log(self.sd * np.sqrt(2 * np.pi))
        else:
            table = np.linspace(0, misfits.max(), 2000)
            hits = stats.ncx2.cdf((tolerance / self.sd) ** 2, count, np.maximum(table**2, 1e-12))
            logs = np.interp(misfits, table, np.log(np.maximum(hits, 1e-300)))
        weights = special.softmax(logs + log_mass)
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        return Answer(mean, sd, float(special.logsumexp(logs + log_mass)))

    def _solve(self, params: dict[str, float], rng: np.random.Generator) -> np.ndarray:
        return np.array(self.function(**params), dtype=float)

    def _simulate(self, params: dict[str, float], rng: np.random.Generator) -> np.ndarray:
        return self._solve(params, rng) + self.sd * rng.standard_normal(len(self.data))

    @functools.cached_property
    def _least_misfit(self) -> float:
        return float(self._cells(0.0)[1].min())

    @functools.cache  # noqa: B019
    def _cells(self, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A grid in normal scores, halved again and again where the misfit may be within reach.

        Gives the cells' parameters, their misfits in units of the noise, and their log prior mass.
        """
        size = len(self.prior)
        count = {1: 4096, 2: 256, 3: 48}[size]
        width, axis = 14 / count, (np.arange(count) + 0.5) * 14 / count - 7
        u = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
        corners = np.stack(np.meshgrid(*[[-0.25, 0.25]] * size), axis=-1).reshape(-1, size)
        for _ in range(10):
            u = u[:, None] + width * corners
            values, misfits = self._at(u.reshape(-1, size))
            own, width = misfits.reshape(len(u), -1), width / 2
            # Within its neighbourhood, a misfit may fall by a few times its range over the cell.
            slack = 3 * np.ptp(np.minimum(own, 1e12), axis=1)
            near = own.min(axis=1) - slack <= max(reach, misfits.min())
            kept = np.repeat(near, len(corners)) & (misfits < np.inf)
            u, values, misfits = u.reshape(-1, size)[kept], values[kept], misfits[kept]
            if len(u) * len(corners) > 600_000:
                break
        near = misfits <= max(reach, misfits.min())
        log_mass = stats.norm.logpdf(u[near]).sum(axis=1) + size * np.log(width)
        return values[near], misfits[near], log_mass

    def _at(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = [
            law.ppf(special.ndtr(z)) for law, z in zip(self.prior.values(), u.T, strict=True)
        ]
        with np.errstate(all="ignore"):
            outputs = self.function(*columns)
            squares = sum((y - datum) ** 2 for y, datum in zip(outputs, self.data, strict=True))
        return np.column_stack(columns), np.nan_to_num(np.sqrt(squares), nan=np.inf) / self.sd


def _made(function: Function, sd: float, **truth: float) -> list[float]:
    """Data from the model itself, with noise of a fixed seed."""
    outputs = np.array(function(**truth), dtype=float)
    return (outputs + sd * np.random.default_rng(0).standard_normal(len(outputs))).tolist()


def _case(function: Function, sd: float, hard: str = "", **both: tuple[Any, float]) -> Case:
    """Each keyword is a parameter's prior and its true value."""
    data = _made(function, sd, **{name: truth for name, (_, truth) in both.items()})
    return Case({name: law for name, (law, _) in both.items()}, function, data, sd, hard)


N, U, LOG = stats.norm, stats.uniform, stats.loguniform

DEVELOPED_ON = {
    "mean": _case(lambda a: [a], 0.1, a=(N(0, 2), 1.0)),
    "line": _case(lambda a, b: [a + b * t for t in T], 0.3, a=(N(0, 2), 1), b=(N(0, 2), -0.5)),
    "decay": _case(
        lambda a, k: [a * np.exp(-k * t) for t in T], 0.1, a=(U(0, 10), 4), k=(LOG(0.05, 5), 0.5)
    ),
    "three means": _case(
        lambda a, b, c: [a, a + b, c], 0.2, a=(N(), 0.5), b=(N(), -1), c=(U(-3, 6), 2)
    ),
    "at a bound": _case(lambda a, b: [a, b], 0.05, a=(U(0, 1), 0.01), b=(U(0, 1), 0.6)),
    "one idle": _case(lambda a, b: [a + 0 * b, a**3], 0.05, a=(N(), 0.8), b=(U(0, 1), 0.5)),
    "equal modes": _case(lambda a, b: [a**2, b], 0.03, "equal modes", a=(N(), 1), b=(N(), 0.3)),
    "four modes": _case(lambda a, b: [a**2, b**2], 0.02, "equal modes", a=(N(), 1), b=(N(), 1)),
    "banana": _case(lambda a, b: [b - a**2], 0.02, "a ridge", a=(N(), 0.5), b=(N(), 0.25)),
    "well": _case(
        lambda a, b: [np.exp(-(a**2 + b**2) / 0.5) * w for w in (a, b, 1)],
        0.02,
        "a plateau",
        a=(U(-4, 9), 0.2),
        b=(U(-4, 9), -0.1),
    ),
    "far tail": _case(lambda a, b: [a, b], 0.2, "deep", a=(N(), 3.2), b=(N(), 3.2)),
    "out of reach": Case({"a": U(0, 1)}, lambda a: [a, 2 * a], [3.0, 1.0], 0.1, "misfit", True),
}
HELD_OUT = {
    "saturation": _case(
        lambda v, k: [v * t / (k + t) for t in T], 0.05, v=(U(0, 5), 2), k=(LOG(0.1, 10), 1)
    ),
    "growth": _case(
        lambda r, m: [1 / (1 + np.exp(-r * (t - m))) for t in T],
        0.04,
        r=(stats.lognorm(0.7), 1.5),
        m=(N(3, 1.5), 2.5),
    ),
    "power law": _case(
        lambda c, n: [c * t**n for t in T], 0.2, c=(stats.gamma(2), 1.2), n=(U(0, 2), 0.8)
    ),
    "parabola": _case(
        lambda a, b, c: [a + b * (t - 3) + c * (t - 3) ** 2 for t in T],
        0.3,
        a=(N(0, 2), 1),
        b=(N(), -0.4),
        c=(N(), 0.3),
    ),
    "a scale": _case(lambda s: [np.log(s), s / 10], 0.1, s=(stats.lognorm(2), 6)),
    "two shares": _case(
        lambda p, q: [p, p * q], 0.03, p=(stats.beta(2, 2), 0.6), q=(stats.beta(2, 5), 0.3)
    ),
    "unequal modes": _case(
        lambda a, b: [np.where(a > 0, a, -5 * a), a * b],
        0.03,
        "unequal modes",
        a=(N(), 1),
        b=(N(), 0.1),
    ),
    "a period": _case(
        lambda w, h: [h * np.sin(w * t) for t in T], 0.05, "periods", w=(U(0, 9), 2), h=(U(0, 3), 1)
    ),
    "funnel": _case(
        lambda s, x: [x * np.exp(-s)], 0.1, "a funnel", s=(N(0, 1.5), 0), x=(N(), 0.05)
    ),
    "heavy tails": _case(
        lambda a, b: [np.arctan(a), b],
        0.1,
        "heavy tails",
        a=(stats.t(5, scale=3), 6),
        b=(stats.cauchy(), 2),
    ),
    "failing half": _case(
        lambda a, b: [np.where(a + b > 1, np.nan, a), b],
        0.1,
        "a failing region",
        a=(N(), 0.5),
        b=(N(), 0.45),
    ),
    "wrong shape": Case(
        {"a": N(0, 5), "b": N(0, 5)},
        lambda a, b: [a + b * t for t in T],
        _made(lambda: [np.cos(t) * 2 for t in T], 0.1),
        0.1,
        "misfit",
        True,
    ),
}
