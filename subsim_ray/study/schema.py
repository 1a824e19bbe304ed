"""The keys of a study file. One that is left out is not handed on: defaults live in the API."""

import re
from dataclasses import MISSING, fields
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from subsim_ray.model.checks import parse_duration
from subsim_ray.model.noise import MODELS
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.study.simulator import SimulatorSpec

_NOISE_SYNONYMS = {"normal": "gaussian", "t": "student_t", "nbinom": "negative_binomial"}


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"Give a number, not {str(value).lower()}")
    return value


def _keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) and ":" not in value else value


def _one_or_many(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Number = Annotated[float, BeforeValidator(_not_a_switch), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(_not_a_switch), Field(ge=0)]
Count = Annotated[int, BeforeValidator(_not_a_switch), Field(ge=1)]
Seconds = Annotated[float, BeforeValidator(parse_duration)]
Keyword = BeforeValidator(_keyword)
OneOrMany = BeforeValidator(_one_or_many)
_Steps = Positive | list[Positive]
Step = _Steps | dict[str, _Steps] | Annotated[str, Keyword]


class StudyTable(BaseModel):
    """A table that takes only the keys that it lists."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    def given(self) -> dict[str, Any]:
        """The keys that the file sets."""
        return self.model_dump(exclude_unset=True)


class ObservedTable(StudyTable):
    """The data: a file, numbers written in place, or a function that returns them."""

    file: str | None = None
    values: Any = None
    function: str | None = None
    columns: Annotated[list[Any], OneOrMany] | None = None
    sheet: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    skip_rows: Whole = 0
    missing: Annotated[list[float | str], OneOrMany] = []

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"function" if re.search(r"\.py:", value) else "file": value}
        return value if isinstance(value, dict) else {"values": value}

    @model_validator(mode="after")
    def _one_source(self) -> "ObservedTable":
        sources = self.model_fields_set & {"file", "values", "function"}
        if len(sources) != 1:
            raise ValueError("Give exactly one of file, values and function")
        if self.file is None and (stray := sorted(self.model_fields_set - sources)):
            raise ValueError(f"{', '.join(stray)} can only go with file")
        return self


class ColumnTable(StudyTable):
    """Values from other columns of the data's file, such as error bars."""

    column: Annotated[list[Any], OneOrMany]


Setting = Annotated[float, BeforeValidator(_not_a_switch)] | str | list[Any] | ColumnTable


class NoiseTable(StudyTable):
    """A built-in noise model with its settings, or the user's own log density."""

    model: Annotated[str, Keyword] | None = None
    function: str | None = None
    sd: Setting | None = None
    sigma: Setting | None = None
    scale: Setting | None = None
    df: Setting | None = None
    dispersion: Setting | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"function" if ":" in value else "model": value}
        return value

    @model_validator(mode="after")
    def _suits_the_model(self) -> "NoiseTable":
        if self.function is not None and len(self.model_fields_set) == 1:
            return self
        if self.model not in MODELS or self.function is not None:
            near = did_you_mean(_NOISE_SYNONYMS.get(self.model or "", self.model or ""), MODELS)
            raise ValueError(
                f"{near if self.function is None else ''}Give a model ({', '.join(MODELS)}) "
                "with its settings, or a function alone"
            )
        settings = fields(MODELS[self.model])
        needed = {setting.name for setting in settings if setting.default is MISSING}
        if not needed <= set(self.settings()) <= {setting.name for setting in settings}:
            names = " and ".join(setting.name for setting in settings) or "no settings"
            raise ValueError(f"The {self.model} model takes {names}")
        return self

    def settings(self) -> dict[str, Any]:
        """The keys that the model is built from."""
        return {key: getattr(self, key) for key in self.model_fields_set - {"model", "function"}}


class RunTable(StudyTable):
    """The options that every method takes."""

    seed: Whole | None = None
    max_simulations: Count | None = None
    max_time: Seconds | None = None
    run_dir: str | None = None
    backend: Annotated[Literal["ray", "serial"], Keyword] | None = None
    workers: Count | None = None
    address: str | None = None
    progress: bool | None = None
    on_failure: Annotated[Literal["raise", "reject"], Keyword] | None = None
    resources: dict[str, Any] | None = None
    keep_outputs: bool | None = None
    allow_changed_simulator: bool | None = None
    dashboard: bool | None = None


class LevelsTable(RunTable):
    """The options of the methods that descend through levels."""

    n_samples: Count | None = None
    p0: Annotated[Number, Field(gt=0, lt=1)] | None = None
    max_levels: Whole | None = None


class SampleTable(LevelsTable):
    """The keywords of `sample`."""

    tolerance: Number | None = None
    refine: bool | None = None
    target_ess: Positive | None = None
    step: Step | None = None
    min_acceptance: Annotated[Number, Field(ge=0, le=1)] | None = None
    stable: bool | str | None = None


class RejectionTable(RunTable):
    """The keywords of `rejection`."""

    n_samples: Count | None = None
    tolerance: Number | None = None


class McmcTable(RunTable):
    """The keywords of `mcmc`."""

    tolerance: Number
    n_samples: Count | None = None
    n_chains: Count | None = None
    step: Step | None = None


class FailureProbabilityTable(LevelsTable):
    """The keywords of `failure_probability`."""

    threshold: Number
    direction: Annotated[str, Keyword] | None = None
    no_answer: Annotated[str, Keyword] | None = None
    last_level: bool | None = None
    step: Step | None = None


METHODS: dict[str, type[RunTable]] = {
    "sample": SampleTable,
    "rejection": RejectionTable,
    "mcmc": McmcTable,
    "failure_probability": FailureProbabilityTable,
}


class StudyFile(StudyTable):
    """The top level holds the arguments of `Problem`, and one table those of a method."""

    simulator: SimulatorSpec
    prior: dict[str, Any] = Field(min_length=1)
    observed: ObservedTable | None = None
    summary: str | None = None
    distance: Annotated[str, Keyword] | None = None
    constraint: str | None = None
    noise: NoiseTable | None = None
    include: Annotated[list[str], OneOrMany] = []

    sample: SampleTable | None = None
    rejection: RejectionTable | None = None
    mcmc: McmcTable | None = None
    failure_probability: FailureProbabilityTable | None = None

    @property
    def method(self) -> str:
        """The name of the method, which is that of its table."""
        return next((name for name in METHODS if name in self.model_fields_set), "sample")

    @model_validator(mode="after")
    def _suits_the_method(self) -> "StudyFile":
        tables = [f"[{name}]" for name in METHODS if name in self.model_fields_set]
        if len(tables) > 1:
            raise ValueError(f"A study has one method. Keep one of {' and '.join(tables)}")
        if self.method == "failure_probability":
            if stray := sorted(self.model_fields_set & {"observed", "distance", "noise"}):
                raise ValueError(f"[failure_probability] uses no data. Remove {', '.join(stray)}")
        elif self.observed is None:
            raise ValueError('The data are missing. Add [observed] with file = "data.csv"')
        return self
