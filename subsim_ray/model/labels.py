"""What the user calls a quantity, and its unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from subsim_ray.model.errors import InputError

OBSERVED, SUMMARY, ALONG, PERFORMANCE = "observed", "summary", "along", "performance"
"""The names of what has none of its own."""


@dataclass(frozen=True)
class Labels:
    """Labels and units by name. A component such as `x[0]` has those of `x` unless it has its own.

    Within an experiment, `experiment.name` comes before `name`.
    """

    labels: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)

    def label(self, *names: str, within: str = "") -> str:
        """That of the first of `names` that has one, or nothing."""
        return _find(self.labels, names, within, indexed=True)

    def unit(self, *names: str, within: str = "") -> str:
        return _find(self.units, names, within, indexed=False)

    def axis(self, name: str) -> tuple[str, str]:
        """What an axis calls a quantity, and its unit."""
        return self.label(name) or name, self.unit(name)


def with_unit(text: str, unit: str) -> str:
    return f"{text} ({unit})" if unit else text


def texts_by_name(argument: str, stated: Any) -> dict[str, str]:
    """A checked copy of `labels` or `units`."""
    example = {"E": "Young's modulus" if argument == "labels" else "Pa"}
    if stated is not None and not isinstance(stated, Mapping):
        raise InputError(f"{argument} must be a dict by name, such as {example}, not {stated!r}.")
    for name, text in (stated or {}).items():
        if not isinstance(text, str):
            raise InputError(
                f"In {argument}, {name!r} has {text!r}. Give text, as in {example}. A component "
                'can have its own, as "x[0]", and an experiment\'s column, as "cold.volts".'
            )
    return {str(name): " ".join(text.split()) for name, text in (stated or {}).items()}


def _find(texts: Mapping[str, str], names: tuple[str, ...], within: str, *, indexed: bool) -> str:
    for name in [*(f"{within}.{name}" for name in names if within), *names]:
        whole, bracket, index = name.partition("[")
        if name in texts:
            return texts[name]
        if bracket and texts.get(whole):
            return f"{texts[whole]} [{index}" if indexed else texts[whole]
    return ""
