"""Limit states with known failure probabilities. Each fails where its margin is below 0.

Those named RP are from the black-box reliability challenge of Rozsas and Slobbe (TNO, 2019), as
github.com/openturns/otbenchmark states them. The references are exact, or from grids and
importance sampling with errors below 1%. This file needs only NumPy and SciPy, as the peers do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

ROOT2 = np.sqrt(2)


@dataclass(frozen=True)
class LimitState:
    """`margins` takes a row for each input, and gives one margin or, with `system`, a list."""

    probability: float
    inputs: list[Any]
    margins: Callable[[Any], Any]
    system: str | None = None

    @property
    def prior(self) -> dict[str, Any]:
        if all(each is NORMAL for each in self.inputs):
            return {"x": stats.norm(np.zeros(len(self.inputs)))}
        return {f"x{place}": each for place, each in enumerate(self.inputs)}

    def performance(self, params: dict[str, Any], rng: Any) -> Any:
        return self.margins(np.hstack(list(params.values())))

    def worst(self, x: Any) -> Any:
        """The system as one margin."""
        join = {None: np.asarray, "series": np.minimum.reduce, "parallel": np.maximum.reduce}
        return join[self.system](self.margins(x))

    def joined(self) -> "LimitState":
        return LimitState(self.probability, self.inputs, self.worst)


def lognormal(mean: float, sd: float) -> Any:
    variance = np.log(1 + (sd / mean) ** 2)
    return stats.lognorm(variance**0.5, scale=mean / np.exp(variance / 2))


def gumbel(mean: float, sd: float) -> Any:
    scale = sd * 6**0.5 / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _four_branches(x: Any) -> list[Any]:
    along, across = (x[0] + x[1]) / ROOT2, x[0] - x[1]
    bowl = 3 + across**2 / 10
    return [bowl - along, bowl + along, 7 / ROOT2 + across, 7 / ROOT2 - across]


def _rp55(x: Any) -> list[Any]:
    gap = x[0] - x[1]
    quartic, flat = 0.2 + 0.6 * gap**4, 5 / ROOT2 - 2.2
    return [quartic - gap / ROOT2, quartic + gap / ROOT2, flat + gap, flat - gap]


def _rp110(x: Any) -> list[Any]:
    first = np.where(x[0] > 3.5, 4 - x[0], 0.85 - x[0] / 10)
    return [first, np.where(x[1] > 2, 0.5 - x[1] / 10, 2.3 - x[1])]


def _truss(x: Any) -> Any:
    """A 23-bar truss sags by more than 0.12 m."""
    chords = np.dot([36, 100, 140, 140, 100, 36], x[4:]) / (x[0] * x[2])
    return 0.12 - chords - 2 * ROOT2 * np.dot([1, 3, 5, 5, 3, 1], x[4:]) / (x[1] * x[3])


def _turned(case: LimitState) -> LimitState:
    """A problem of two inputs, in an oblique plane of ten, and as one margin."""
    plane = np.linalg.qr(np.cos(np.outer(np.arange(1, 11), [1.0, 2.3])))[0].T
    return LimitState(case.probability, [NORMAL] * 10, lambda x: case.worst(plane @ x))


NORMAL = stats.norm()
_TWO = [NORMAL] * 2
SYSTEMS = {
    "RP25": LimitState(
        4.1456e-5, _TWO, lambda x: [x[0] ** 2 - 8 * x[1] + 16, x[1] - 16 * x[0] + 32], "parallel"
    ),
    "RP35": LimitState(
        3.4828e-3,
        _TWO,
        lambda x: [2 - x[1] + np.exp(-(x[0] ** 2) / 10) + (x[0] / 5) ** 4, 4.5 - x[0] * x[1]],
        "series",
    ),
    "RP55": LimitState(0.56002, [stats.uniform(-1, 2)] * 2, _rp55, "series"),
    "RP110": LimitState(3.1948e-5, _TWO, _rp110, "series"),
    "four_branch": LimitState(2.2221e-3, _TWO, _four_branches, "series"),
    "two_planes50": LimitState(
        6.7953e-6,
        [NORMAL] * 50,
        lambda x: [4.5 - x[:25].sum(0) / 5, 9 + x[14:].sum(0) / 3],
        "series",
    ),
}
"""The problems that have several margins. Elsewhere they are joined into one, which is harder."""

SMALL = {
    "RP8": LimitState(
        7.915e-4,
        [*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8)],
        lambda x: np.dot([1, 2, 2, 1, -5, -5], x),
    ),
    "RP14": LimitState(
        7.7128e-4,
        [
            stats.uniform(70, 10),
            stats.norm(39, 0.1),
            gumbel(1500, 350),
            stats.norm(400, 0.1),
            stats.norm(25e4, 35e3),
        ],
        lambda x: x[0] - 32 / np.pi / x[1] ** 3 * np.hypot(x[2] * x[3] / 4, x[4]),
    ),
    "RP22": LimitState(
        4.2069e-3, _TWO, lambda x: 2.5 - (x[0] + x[1]) / ROOT2 + (x[0] - x[1]) ** 2 / 10
    ),
    "RP28": LimitState(
        1.4511e-7,
        [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)],
        lambda x: x[0] * x[1] - 146.14,
    ),
    "RP31": LimitState(3.2338e-3, _TWO, lambda x: 2 - x[1] + (4 * x[0]) ** 4),
    "RP53": LimitState(
        3.1377e-2,
        [stats.norm(1.5, 1), stats.norm(2.5, 1)],
        lambda x: 2 + np.sin(2.5 * x[0]) - (x[0] ** 2 + 4) * (x[1] - 1) / 20,
    ),
    "RP107": LimitState(2.8665e-7, [NORMAL] * 10, lambda x: 5 * 10**0.5 - x.sum(0)),
    "RP111": LimitState(8.0446e-7, _TWO, lambda x: 12.5 - np.abs(x[0] * x[1])),
    "truss": LimitState(
        1.5147e-3,
        [
            *[lognormal(2.1e11, 2.1e10)] * 2,
            lognormal(2e-3, 2e-4),
            lognormal(1e-3, 1e-4),
            *[gumbel(5e4, 7.5e3)] * 6,
        ],
        _truss,
    ),
} | {name: case.joined() for name, case in SYSTEMS.items() if len(case.inputs) == 2}

GROUPS = {
    "up to 10 inputs": SMALL,
    "turned into 10 inputs": {
        f"{name}_10d": _turned(SMALL[name]) for name in ("four_branch", "RP110", "RP111")
    },
    "20 inputs": {"RP54": LimitState(9.906e-4, [stats.expon()] * 20, lambda x: x.sum(0) - 8.951)},
    "100 inputs": {
        "RP63": LimitState(
            3.7694e-4, [NORMAL] * 100, lambda x: (x[1:] ** 2).sum(0) / 10 - x[0] - 4.5
        ),
        "lognormals100": LimitState(1.7296e-3, [lognormal(1, 0.2)] * 100, lambda x: 106 - x.sum(0)),
    },
    "two planes in 50 inputs": {"two_planes50": SYSTEMS["two_planes50"].joined()},
    "as systems": {f"{name}_system": case for name, case in SYSTEMS.items()},
}
CASES = {name: case for group in GROUPS.values() for name, case in group.items()}
