"""Which of a result's names are for its users, and where those of earlier releases have gone."""

from dataclasses import fields
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from subsim_ray.findings.view import View

# What the package's own checks, plots and exports read.
_INTERNAL = {
    *("run", "layout", "labels", "prior", "noise", "of", "facts", "estimates", "view"),
    *("sampled", "u", "values", "moments", "chain_levels", "shown_adjusted"),
    *("own_summaries", "sample_derived", "fitted", "fitted_values", "estimate", "diagnosis"),
    *("is_posterior", "is_abc", "has_noise", "has_evidence", "criterion"),
}
_PRIVATE_NOW = ("trusted_ess", "fit_plot", "tolerances_plot", "emulator_plot", "exceedance_plot")
_MOVED = {
    **{field.name: f"view.{field.name}" for field in fields(View)},
    **{name: f"sampled.{name}" for name in ("population", "errors")},
    **{name: f"_{name}" for name in _PRIVATE_NOW},
}


class UserNames:
    """Keeps `dir` and tab completion to users' names. Every released name still works."""

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in _INTERNAL]

    if not TYPE_CHECKING:  # A type checker would take any name for valid.

        def __getattr__(self, name: str) -> Any:
            if name in _MOVED:
                return attrgetter(_MOVED[name])(self)
            return super().__getattribute__(name)  # This raises the error that led here.
