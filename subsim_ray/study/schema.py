"""The keys of a study file. One that is left out is not handed on: defaults live in the API."""

import re
from dataclasses import MISSING, fields
from typing import Annotated, Any, Literal

from pydantic import Field, create_model, field_validator, model_validator

from subsim_ray.api.methods import METHODS, uses_data
from subsim_ray.model.noise import MODELS
from subsim_ray.model.spelling import did_you_mean
from subsim_ray.study.simulator import SimulatorSpec
from subsim_ray.study.tables import Keyword, NoSwitch, OneOrMany, StudyTable, method_table

_NOISE_SYNONYMS = {"normal": "gaussian", "t": "student_t", "nbinom": "negative_binomial"}
_SHOWN = {"along", "label", "unit"}


class AlongTable(StudyTable):
    """Where each row of the data lies: a column of their file, or values written in place."""

    column: Annotated[int, NoSwitch] | str | None = None
    values: list[Any] | None = None
    label: str | None = None
    unit: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return value
        return {"values" if isinstance(value, list) else "column": value}

    @model_validator(mode="after")
    def _one_source(self) -> "AlongTable":
        if self.column is not None and self.values is not None:
            raise ValueError("Give a column or values, not both")
        return self


class ObservedTable(StudyTable):
    """The data: a file, numbers written in place, or a function that returns them."""

    file: str | None = None
    values: Any = None
    function: str | None = None
    columns: Annotated[list[Any], OneOrMany] | None = None
    names: Annotated[int, NoSwitch] | str | None = None
    sheet: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    skip_rows: Annotated[int, NoSwitch, Field(ge=0)] = 0
    missing: Annotated[list[float | str], OneOrMany] = Field(default_factory=list)
    along: AlongTable | None = None
    label: str | list[str] | None = None
    unit: str | list[str] | None = None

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
        if self.file is None and (stray := sorted(self.model_fields_set - sources - _SHOWN)):
            raise ValueError(f"{', '.join(stray)} can only go with file")
        if self.file is None and self.along and self.along.column is not None:
            raise ValueError("along names a column, but there is no file. List the values instead")
        return self


class ColumnTable(StudyTable):
    """Values from other columns of the data's file, such as error bars."""

    column: Annotated[list[Any], OneOrMany]


class MatrixTable(StudyTable):
    """A matrix in a file of its own."""

    file: str


Setting = Annotated[float, NoSwitch] | str | list[Any] | ColumnTable


class NoiseTable(StudyTable):
    """A built-in noise model with its settings, or the user's own log density."""

    model: Annotated[str, Keyword] | None = None
    function: str | None = None
    sd: Setting | None = None
    relative: Setting | None = None
    lower_limit: Setting | None = None
    upper_limit: Setting | None = None
    correlation_time: Setting | None = None
    times: list[float] | ColumnTable | None = None
    covariance: list[list[float]] | MatrixTable | None = None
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
        known = [setting.name for setting in settings]
        given = set(self.settings())
        if not needed <= given <= set(known) or ("sd" in known and not given & {"sd", "relative"}):
            names = (
                " and ".join(filter(None, [", ".join(known[:-1]), *known[-1:]])) or "no settings"
            )
            raise ValueError(f"The {self.model} model takes {names}")
        return self

    def settings(self) -> dict[str, Any]:
        """The keys that the model is built from."""
        return self.stated("model", "function")


class ExperimentTable(StudyTable):
    """One experiment. What it leaves out is that of the top level."""

    observed: ObservedTable
    simulator: SimulatorSpec | None = None
    summary: str | None = None
    noise: NoiseTable | None = None
    settings: dict[str, Any] = Field(default_factory=dict)


class TopLevel(StudyTable):
    """The top level holds the arguments of `Problem`, and one table those of a method."""

    simulator: SimulatorSpec | None = None
    prior: dict[str, Any] = Field(min_length=1)
    observed: ObservedTable | None = None
    summary: str | None = None
    distance: Annotated[str, Keyword] | None = None
    constraint: str | None = None
    noise: NoiseTable | None = None
    experiments: dict[str, ExperimentTable] = Field(default_factory=dict)
    include: Annotated[list[str], OneOrMany] = Field(default_factory=list)
    labels: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)

    @field_validator("labels", "units", mode="before")
    @classmethod
    def _dotted(cls, value: Any) -> Any:
        """TOML makes a table of `cold.volts = "V"`, which is meant as one name."""
        if not isinstance(value, dict):
            return value
        found: dict[str, Any] = {}
        for key, own in value.items():
            parts = cls._dotted(own) if isinstance(own, dict) else {"": own}
            found |= {f"{key}.{name}" if name else key: text for name, text in parts.items()}
        return found

    @field_validator("prior", mode="before")
    @classmethod
    def _prior_file(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value

    @property
    def method(self) -> str:
        """The name of the method, which is that of its table."""
        return next((name for name in METHODS if name in self.model_fields_set), "sample")

    @property
    def calibration(self) -> str | None:
        """The study file that a failure probability is `given`."""
        return getattr(getattr(self, self.method, None), "given", None)

    @model_validator(mode="wrap")
    @classmethod
    def _prior_may_be_given(cls, value: Any, handler: Any) -> Any:
        """After a calibration, a study needs a prior only for further inputs."""
        table = value.get("failure_probability") if isinstance(value, dict) else None
        if not isinstance(table, dict) or "given" not in table or value.get("prior"):
            return handler(value)
        return handler(value | {"prior": {"": None}}).model_copy(update={"prior": {}})

    @model_validator(mode="after")
    def _suits_the_method(self) -> "TopLevel":
        tables = [f"[{name}]" for name in METHODS if name in self.model_fields_set]
        if len(tables) > 1:
            raise ValueError(f"A study has one method. Keep one of {' and '.join(tables)}")
        if (
            self.simulator is None
            and self.calibration is None
            and not all(e.simulator for e in self.experiments.values() or [self])
        ):
            raise ValueError(
                "The key 'simulator' is missing. Above the first [table], add: "
                'simulator = "model.py:simulate"'
            )
        if not uses_data(self.method):
            of_data = {"observed", "distance", "noise", "experiments"}
            if stray := sorted(self.model_fields_set & of_data):
                raise ValueError(f"[{self.method}] uses no data. Remove {', '.join(stray)}")
        elif self.experiments and self.observed is not None:
            raise ValueError("Each of the experiments has its own data. Remove [observed]")
        elif self.observed is None and not self.experiments:
            raise ValueError('The data are missing. Add [observed] with file = "data.csv"')
        return self


_TABLES: dict[str, Any] = {method: (method_table(method), None) for method in METHODS}
StudyFile = create_model("StudyFile", __base__=TopLevel, **_TABLES)
