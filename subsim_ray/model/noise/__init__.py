"""Measurement noise: how the data scatter about a deterministic simulator's output.

Each setting of a model is a number, an array (one value for each point, or for each column), the
name of a parameter, or a list of names and numbers (one for each column). Where the data have
names, it may also be a dict, series or data frame with theirs.
"""

from subsim_ray.model.noise.base import LogDensity as LogDensity
from subsim_ray.model.noise.base import Noise
from subsim_ray.model.noise.base import Setting as Setting
from subsim_ray.model.noise.gaussian import CorrelatedGaussian, Gaussian, MultivariateGaussian
from subsim_ray.model.noise.others import LogNormal, NegativeBinomial, Poisson, StudentT

__all__ = [
    "MODELS",
    "CorrelatedGaussian",
    "Gaussian",
    "LogNormal",
    "MultivariateGaussian",
    "NegativeBinomial",
    "Noise",
    "Poisson",
    "StudentT",
]

_NORMAL = (Gaussian, CorrelatedGaussian, MultivariateGaussian)
_ALL: tuple[type[Noise], ...] = (*_NORMAL, LogNormal, StudentT, Poisson, NegativeBinomial)
MODELS = {model.name: model for model in _ALL}
"""The built-in models, by their names in a study file."""
