"""What a run folder keeps for its report. It is never compared, so no change refuses a resume."""

from dataclasses import dataclass, field
from typing import Any

from subsim_ray.model.account import Account, UsedFile
from subsim_ray.model.labels import Labels


@dataclass(frozen=True)
class Series:
    """Observed values that share a pair of axes. A long series is thinned.

    Attributes
    ----------
    name, along
        What the values and their positions are called in `labels` and `units`.
    kind
        Whether `x` holds "numbers", "dates" in ISO form, "names", or only "rows", from 1.
    places, columns
        Where each value is among all, flat; and among those that are not missing, or -1.
    length
        How many values there were before the thinning.
    """

    name: str
    along: str
    kind: str
    x: list[Any]
    values: list[float]
    places: list[int]
    columns: list[int]
    length: int


@dataclass(frozen=True)
class Measured:
    """One experiment, or a problem's only data. Places count within it.

    Attributes
    ----------
    compared
        What an output is held against: the data, or their summary.
    raw
        The data, where a summary is compared.
    hidden
        How many more series there are than these.
    count
        How many values are compared.
    """

    account: Account
    compared: list[Series]
    raw: list[Series] = field(default_factory=list)
    hidden: int = 0
    count: int = 0

    @classmethod
    def read(cls, plain: dict[str, Any]) -> "Measured":
        compared, raw = ([Series(**each) for each in plain[key]] for key in ("compared", "raw"))
        return cls(Account.read(plain["account"]), compared, raw, plain["hidden"], plain["count"])


@dataclass(frozen=True)
class Presentation:
    """A whole problem.

    Attributes
    ----------
    shared
        What holds for all experiments, such as the distance and the study file.
    priors
        Each entry of the prior as the user wrote it.
    experiments
        By name. A problem without experiments has one, with no name.
    """

    labels: Labels
    shared: Account
    priors: dict[str, str]
    experiments: dict[str, Measured]

    @property
    def files(self) -> tuple[UsedFile, ...]:
        own = (file for each in self.experiments.values() for file in each.account.files)
        return tuple(dict.fromkeys([*self.shared.files, *own]))

    @classmethod
    def read(cls, plain: dict[str, Any]) -> "Presentation":
        """Undo `dataclasses.asdict`."""
        experiments = {name: Measured.read(each) for name, each in plain["experiments"].items()}
        shared = Account.read(plain["shared"])
        return cls(Labels(**plain["labels"]), shared, plain["priors"], experiments)
