"""All that the report, the terminal and the exports need to know of a result's method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from subsim_ray.method.columns import Summaries
from subsim_ray.model.types import Floats


@dataclass(frozen=True)
class View:
    """How a result is shown. The defaults suit a posterior, and a method replaces what differs."""

    bound_label: str
    """What an axis or a column calls the bound of a level."""
    level_bounds: list[float]
    """The bound of each level."""
    stated_settings: dict[str, Any]
    """The run's settings and limits, in the user's terms."""
    outcomes: Callable[[Summaries, Floats], dict[str, Floats]]
    """From the summaries and distances of some simulations to their columns in an export."""
    observed_outcomes: Callable[[], dict[str, Floats]] = dict
    """The data under the names of `outcomes`, if the two can be held against each other."""
    particulars: Callable[[], dict[str, Any]] = dict
    """What only this method has to tell, as plain data for `--json`."""
    long_chains: int = 0
    """How many chains of equal length the samples are, one after another; 0 if they are not."""
    title: str = "Inference"
    heading: str = "Posterior"
    """What the summary's table is."""
    legend: str = "posterior"
    """What the samples are."""
    informed: str = "How much the data informed each parameter"
    """The heading over the samples' intervals against the prior's; empty if that tells nothing."""
    draws_from_prior: bool = True
    """If not, the recorded prior says nothing about the samples."""
    answer: tuple[str, ...] = ("tolerance", "log_evidence", "log_evidence_se")
    """The result's attributes that state the answer."""
    arviz_groups: tuple[str, str] = ("posterior", "sample_stats")
    """The group of the samples, and that of their outcomes."""
    simulation_note: str = ""
    """What one simulation stands for, if not one call of the simulator."""
    study_note: str = ""
    """How the method departs from the problem as it was stated."""
    bound: str = "tolerance"
    """The key of a level's bound in an export."""
