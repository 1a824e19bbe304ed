"""The values that a study file may hold, and the table of each method, made from its options."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model

from subsim_ray.api.methods import REQUIRED, settings_of
from subsim_ray.api.options import OPTIONS, RUN_OPTIONS, Kind, Option
from subsim_ray.model.checks import parse_duration


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"Give a number, not {str(value).lower()}")
    return value


def _keyword(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) and ":" not in value else value


def _one_or_many(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Keyword = BeforeValidator(_keyword)
OneOrMany = BeforeValidator(_one_or_many)
NoSwitch = BeforeValidator(_not_a_switch)
Number = Annotated[float, NoSwitch, Field(allow_inf_nan=False)]
Seconds = Annotated[float, BeforeValidator(parse_duration)]
_Positive = Annotated[Number, Field(gt=0)]
_Steps = _Positive | list[_Positive]
_WRITTEN: dict[Kind, Any] = {
    "whole": Annotated[int, NoSwitch],
    "number": Number,
    "seconds": Seconds,
    "switch": bool,
    "text": str,
    "folder": str,
    "paths": Annotated[list[str], OneOrMany],
    "table": dict[str, Any],
    "steps": _Steps | dict[str, _Steps] | Annotated[str, Keyword],
    "function": bool | str,
    "parts": list[str] | str | bool,
}


class StudyTable(BaseModel):
    """A table that takes only the keys that it lists. Defaults live in the API, not here."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    def stated(self, *but: str) -> dict[str, Any]:
        """The keys that the file sets, `but` for some."""
        return {key: value for key, value in self if value is not None and key not in but}


def method_table(method: str) -> type[StudyTable]:
    """The table that has the keywords of a method's function."""
    defaults = settings_of(method) | dict.fromkeys(RUN_OPTIONS)
    keys: dict[str, Any] = {
        name: (_written(OPTIONS[name]), ... if default is REQUIRED else None)
        for name, default in defaults.items()
    }
    return create_model(method, __base__=StudyTable, **keys)


def _written(option: Option) -> Any:
    """The type of an option in a study file, with its bounds."""
    if option.or_each:
        one = _written(replace(option, or_each=False))
        return one | list[one] | dict[str, one]  # type: ignore[valid-type]
    if option.kind == "choice":
        return Annotated[Literal[option.choices], Keyword]
    low, high = (bound if math.isfinite(bound) else None for bound in (option.low, option.high))
    return Annotated[_WRITTEN[option.kind], Field(ge=low, le=high)]
