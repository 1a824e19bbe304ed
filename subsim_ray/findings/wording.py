"""The words in which a method's answer is shown."""

from typing import ClassVar


class Wording:
    """Those of a posterior. A method overrides what differs for it."""

    title: ClassVar[str] = "Inference"
    heading: ClassVar[str] = "Posterior"
    """What the summary's table is."""
    legend: ClassVar[str] = "posterior"
    """What the samples are."""
    informed: ClassVar[str] = "How much the data informed each parameter"
    """The heading over the samples' intervals against the prior's; empty if that tells nothing."""
    is_posterior: ClassVar[bool] = True
    draws_from_prior: ClassVar[bool] = True
    """If not, the recorded prior says nothing about the samples."""
    answer: ClassVar[tuple[str, ...]] = ("tolerance", "log_evidence", "log_evidence_se")
    """The attributes that state the answer."""
    arviz_groups: ClassVar[tuple[str, str]] = ("posterior", "sample_stats")
    """The group of the samples, and that of their outcomes."""
    simulation_note: ClassVar[str] = ""
    """What one simulation stands for, if not one call of the simulator."""
    study_note: ClassVar[str] = ""
    """How the method departs from the problem as it was stated."""
    bound: ClassVar[str] = "tolerance"
    """What users call the bound of a level."""
