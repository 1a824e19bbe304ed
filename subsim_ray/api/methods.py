"""The methods that a study file can name and `calibrate` can check."""

import inspect
from collections.abc import Callable

from subsim_ray.api.baselines import mcmc, rejection
from subsim_ray.api.failure import failure_probability
from subsim_ray.api.sample import sample
from subsim_ray.results.result import Result

METHODS: dict[str, Callable[..., Result]] = {
    function.__name__: function for function in (sample, rejection, mcmc, failure_probability)
}
REQUIRED = inspect.Parameter.empty
_NO_SETTINGS = (
    "problem",
    "performance",
    "prior",
    "summary",
    "constraint",
    "options",
    "labels",
    "units",
)


def settings_of(method: str) -> dict[str, object]:
    """A method's own keywords, each with its default or `REQUIRED`."""
    parameters = inspect.signature(METHODS[method]).parameters
    return {name: each.default for name, each in parameters.items() if name not in _NO_SETTINGS}


def uses_data(method: str) -> bool:
    """Whether a method takes a `Problem`, and gives its posterior."""
    return "problem" in inspect.signature(METHODS[method]).parameters
