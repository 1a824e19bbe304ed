"""Every option, with its bounds, default and help. It imports no NumPy, so help comes at once.

The checks of the functions, the tables of the study file and the command's flags all follow from
the entries here.
"""

import math
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, TypedDict, cast

from subsim_ray.engine.progress import Progress
from subsim_ray.model.checks import changeable, number, one_of, whole
from subsim_ray.model.errors import InputError

MAX_SAMPLES = 10_000_000

Kind = Literal[
    "whole",
    "number",
    "seconds",
    "switch",
    "choice",
    "text",
    "folder",
    "table",
    "steps",
    "function",
    "parts",
    "paths",
]


@dataclass(frozen=True)
class Option:
    """What one keyword may be.

    Attributes
    ----------
    kind
        A "function" may also be True or False, and is "file.py:name" in a study file.
    help
        An option that has some is also a flag, whose value is shown as `metavar`.
    default
        None if leaving it out has a meaning of its own, or if the method chooses.
    negatable
        The flag of this switch also has a form with ``--no-``.
    or_function
        In Python, a function may stand in its place.
    or_each
        A list or a table may give one for each margin of a system.
    """

    kind: Kind
    help: str = ""
    default: Any = None
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    metavar: str | None = None
    negatable: bool = False
    or_function: bool = False
    or_each: bool = False

    def check(self, name: str, value: Any) -> Any:
        """`value` as a plain one, if it is within bounds. Other kinds are checked where used."""
        if self.or_function and callable(value):
            return value
        if self.kind == "whole":
            return whole(name, value, int(max(self.low, 0)), self.high)
        if self.kind in ("number", "seconds"):
            unit = " (in seconds)" * (self.kind == "seconds")
            return number(name + unit, value, self.low, self.high)
        if self.kind == "parts":
            return sorted(changeable(value))
        if self.kind == "choice":
            one_of(name, value, self.choices)
        elif self.kind == "switch" and value not in (True, False):
            raise InputError(f"{name} must be True or False, and is {value!r}.")
        return value


class RunOptions(TypedDict, total=False):
    """Where and how a run is carried out. None of it changes a simulation's answer.

    Every method takes these. Each reaches the field of its name in `Request` or `Policy`.
    """

    run_dir: Annotated[
        str | os.PathLike[str] | None,
        Option("folder", "The run folder, in place of the one in runs/ beside the study."),
    ]
    max_time: Annotated[
        float | None,
        Option("seconds", "Start no simulation after this long: 600, 90min, 12:00:00.", low=0),
    ]
    workers: Annotated[int | None, Option("whole", "Simulations at once.", low=1)]
    backend: Annotated[
        str, Option("choice", "Serial needs no Ray.", default="ray", choices=("ray", "serial"))
    ]
    address: Annotated[str | None, Option("text", "A Ray cluster to join.")]
    on_failure: Annotated[
        str | None,
        Option(
            "choice",
            "Stop at any failed simulation, or count any exception as one.",
            choices=("raise", "reject"),
        ),
    ]
    allow_changed: Annotated[
        Collection[str] | str | bool,
        Option(
            "parts",
            "Resume although these have changed, such as summary,constraint.",
            default=(),
            metavar="PARTS",
        ),
    ]
    allow_changed_simulator: Annotated[
        bool, Option("switch", "Resume although the simulator has changed.", default=False)
    ]
    retry_failed: Annotated[
        bool, Option("switch", "Make the failed simulations again, after a repair.", default=False)
    ]
    dashboard: Annotated[bool, Option("switch", "Serve Ray's dashboard.", default=False)]
    progress: Annotated[
        bool | Callable[[Progress], None] | None, Option("switch", or_function=True)
    ]
    resources: Annotated[Mapping[str, Any] | None, Option("table")]
    keep_outputs: Annotated[bool, Option("switch", default=False)]


RUN_OPTIONS: dict[str, Option] = {
    name: hint.__metadata__[0] for name, hint in RunOptions.__annotations__.items()
}

# The keywords that methods name in their signatures, which say who takes which.
SETTINGS = {
    "tolerance": Option("number", "The distance to reach.", metavar="X"),
    "n_samples": Option("whole", "Samples in each level.", default=1000, low=1, high=MAX_SAMPLES),
    "p0": Option("number", default=0.2, low=1e-4, high=0.5),
    "max_levels": Option("whole", "The most levels.", low=0),
    "max_simulations": Option("whole", "The budget, never exceeded.", low=1),
    "refine": Option("switch", "Follow levels by importance sampling.", negatable=True),
    "emulate": Option(
        "switch", "Learn a stand-in for the simulator, from few runs.", negatable=True
    ),
    "structure": Option(
        "choice",
        "With emulate and a random simulator: what the output is.",
        choices=("vector", "replicates", "series"),
    ),
    "reuse": Option("paths", "Learn from this run folder or table. May be repeated."),
    "target_ess": Option("number", "Refine up to this effective size.", low=1),
    "step": Option("steps"),
    "min_acceptance": Option("number", low=0, high=1),
    "stable": Option("function"),
    "n_chains": Option("whole", default=20, low=1, high=MAX_SAMPLES),
    "threshold": Option("number", or_each=True),
    "direction": Option("choice", choices=("above", "below"), or_each=True),
    "system": Option("choice", choices=("series", "parallel")),
    "given": Option("text"),
    "no_answer": Option("choice", choices=("safe", "failure")),
    "last_level": Option("switch"),
    "n_draws": Option("whole", default=200, low=1, high=MAX_SAMPLES),
    "n_trials": Option("whole", default=100, low=1, high=1_000_000),
    "adjust": Option("switch"),
    "parallel": Option("whole", "Plan for this many simulations at once.", low=1, high=100_000),
    "seed": Option("whole", "One seed gives one result.", low=0),
}

OPTIONS = SETTINGS | RUN_OPTIONS
DEFAULTS = {name: option.default for name, option in OPTIONS.items()}


def checked(name: str, value: Any, low: float | None = None) -> Any:
    """The value of the option `name`, for which a method may have a higher bound `low`."""
    option = OPTIONS[name]
    return (option if low is None else replace(option, low=low)).check(name, value)


def optional(name: str, value: Any, low: float | None = None) -> Any:
    """The same for an option that may be None."""
    return None if value is None else checked(name, value, low)


def completed(options: RunOptions) -> RunOptions:
    """`options` checked, with the default of each that is left out."""
    for name in options:
        one_of("An option's name", name, RUN_OPTIONS)
    given = {name: checked(name, value) for name, value in options.items() if value is not None}
    found = {name: given.get(name, option.default) for name, option in RUN_OPTIONS.items()}
    if found["backend"] == "serial" and found["address"]:
        raise InputError('backend="serial" runs in this process. Leave it out, or `address`.')
    if found["keep_outputs"] and found["run_dir"] is None:
        raise InputError("keep_outputs keeps them in the run folder. Give a run_dir.")
    found["allow_changed"] = changeable(found["allow_changed"], found["allow_changed_simulator"])
    return cast(RunOptions, found)
