"""What an emulator tells beside the probability: design points, shares, and other thresholds."""

import numpy as np
from scipy import optimize

from subsim_ray.method.reliability.criterion import Criterion, ScaledSystem
from subsim_ray.method.reliability.emulated.draft import BAND, Draft, Emulators
from subsim_ray.model.types import Floats
from subsim_ray.stats.weights import resample

_CURVE_POINTS = 60
_BEYOND = 30.0  # A curve goes on to a probability this many times below the answer.
_STEP = 1e-3


def design_point(emulators: Emulators, start: Floats) -> Floats:
    """The most probable emulated failure near `start`; that itself if the search fails."""
    steps = np.vstack([np.zeros(len(start)), _STEP * np.eye(len(start))])

    def with_slopes(values: Floats) -> tuple[float, Floats]:
        return float(values[0]), (values[1:] - values[0]) / _STEP

    def cost(v: Floats) -> tuple[float, Floats]:
        return with_slopes(np.minimum(-emulators.distribution.log_density(v + steps), 1e12))

    def inside(v: Floats) -> tuple[float, Floats]:
        return with_slopes(-emulators.bounds(v + steps)[1])

    slope = float(np.linalg.norm(inside(start)[1])) + 1e-12
    limit = {"fun": lambda v: inside(v)[0] / slope, "jac": lambda v: inside(v)[1] / slope}
    found = optimize.minimize(
        cost,
        start,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(start - 3, start + 3),
        constraints={"type": "ineq", **limit},
        options={"maxiter": 15, "ftol": 1e-4},
    ).x
    # A search that ends at the origin has found that the medians fail, and no design point.
    good = abs(inside(found)[0]) < 0.05 * slope and cost(found)[0] < cost(start)[0] + 2
    return np.asarray(found) if good else start


def performances(emulators: Emulators, v: Floats) -> Floats:
    """The emulated performances in their own units."""
    return _unwarped(emulators, emulators.predict(v)[0])


def _unwarped(emulators: Emulators, predicted: Floats) -> Floats:
    margins = zip(emulators.margins, predicted.T, strict=False)
    criterion = emulators.criterion
    found = np.column_stack([each.unwarped(column) for each, column in margins])
    return np.asarray(criterion.signs * found + criterion.thresholds)


def scaled_system(emulators: Emulators, rng: np.random.Generator) -> ScaledSystem:
    distribution = emulators.distribution
    draws = distribution.draws[resample(distribution.weights, 1000, rng)]
    return scale_of(emulators.criterion, performances(emulators, draws))


def scale_of(criterion: Criterion, typical: Floats) -> ScaledSystem:
    """The scale of a system's margins, from typical performances. A single one keeps its units."""
    if criterion.system is None:
        return ScaledSystem(criterion, np.ones(1))
    return ScaledSystem.of(criterion, typical)


def as_threshold(criterion: Criterion, margins: Floats) -> Floats:
    """Margins as a result shows them: a system's as they are, a single one as the performance."""
    return margins if criterion.system else criterion.signs * margins + criterion.thresholds


def curve_levels(margins: Floats, weights: Floats) -> Floats:
    """Rising margins, from a little beyond failure to near the median, with 0 among them."""
    order = np.argsort(margins, kind="stable")
    ends = np.cumsum(weights[order])
    least = max(float(weights @ (margins < 0)), 1e-15) / _BEYOND
    places = np.searchsorted(ends, np.geomspace(least, 0.5, _CURVE_POINTS))
    found = margins[order[np.minimum(places, len(order) - 1)]]
    return np.unique(np.append(found[np.isfinite(found)], 0.0))


def emulated_curve(draft: Draft, system: ScaledSystem, answer: tuple[float, ...]) -> Floats:
    """`FailureDiagnosis.curve`, scaled to pass through `answer`: a probability and its interval."""
    emulators = draft.emulators
    means, sd = emulators.predict(draft.points)
    margins = [system(_unwarped(emulators, means + shift * sd)) for shift in (0.0, BAND, -BAND)]
    if emulators.answers is not None:
        safe = emulators.no_answer == "safe"
        answered = (means[:, -1] < 0) == safe
        margins = [np.where(answered, each, np.inf if safe else -np.inf) for each in margins]
    levels = curve_levels(margins[0], draft.weights)
    columns = [
        (each < levels[:, None]) @ draft.weights * figure / draft.probability
        for each, figure in zip(margins, answer, strict=True)
    ]
    rows = np.column_stack([as_threshold(system.criterion, levels), *np.minimum(columns, 1.0)])
    return np.asarray(rows[rows[:, 1] > 0][::-1])
