"""Probabilities along a threshold or a tolerance."""

from dataclasses import dataclass

from subsim_ray.model.types import Floats


@dataclass(frozen=True)
class ExceedanceCurve:
    """The probability of passing each threshold, likeliest first, with a pointwise 95% band."""

    thresholds: Floats
    probabilities: Floats
    low: Floats
    high: Floats
    tested: tuple[float, float] | None = None
    """The least and the greatest threshold that real runs support; None if they support all."""


@dataclass(frozen=True)
class ModelCurve:
    """Each model's probability at rising tolerances, with a pointwise 95% band."""

    tolerances: Floats
    probabilities: dict[str, Floats]
    low: dict[str, Floats]
    high: dict[str, Floats]
