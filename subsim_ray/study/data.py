"""A study's `[observed]` and `[noise]`, as the objects of the Python call."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.model.data.names import Labelled, Names
from subsim_ray.model.errors import InputError
from subsim_ray.model.noise import MODELS
from subsim_ray.model.types import Bools, Floats
from subsim_ray.model.user_code import check_arguments
from subsim_ray.readers import Observed, read_with_notes
from subsim_ray.study.parts import Parts
from subsim_ray.study.schema import ColumnTable, MatrixTable, NoiseTable, ObservedTable


class StudyData:
    """The data of a study or of one experiment. `account` says how they were read."""

    def __init__(
        self, parts: Parts, table: ObservedTable, keys: tuple[str, ...], *, limits: bool
    ) -> None:
        """With `limits`, the noise can take cells such as "<0.01"."""
        self._parts, self._table = parts, table
        self._data: Any = None
        if table.file is not None:
            with parts.at(*keys, "file"):
                self.account = self._read(table.columns, limits=limits)
        elif table.function is not None:
            function = parts.function(table.function, *keys, "function")
            with parts.at(*keys, "function"):
                check_arguments("function", function, ())
                self._data = function()
            self.account = Observed(np.empty(0), table.function)
        else:
            with parts.at(*keys, "values"):
                self._data = _written(table.values)
            plain = np.empty(0) if isinstance(self._data, dict) else self._data
            self.account = Observed(plain, parts.text.path.name)

    @property
    def has_file(self) -> bool:
        return self._table.file is not None

    def data(self, output_names: Collection[str] | None) -> Any:
        """As the problem gets them, with the names that the file has for its rows and columns."""
        if not self.has_file:
            return self._data
        found, stated = self.account, self._table.columns or ()
        headings = [
            c if isinstance(c, str) else h for c, h in zip(stated, found.columns, strict=False)
        ]
        columns = Names(headings or found.columns, loose=True) if found.columns else None
        rows = self._row_names(output_names)
        if found.values.ndim == 1 and len(found.columns) > 1:
            return Labelled(found.values, columns)  # One row.
        if rows is None and found.values.size == 1:
            rows = columns
        return Labelled(found.values, rows, columns) if rows or columns else found.values

    def column(self, columns: str | list[Any]) -> Floats:
        """Other columns of the data's file, such as their times or error bars."""
        return self._read(columns).values

    def noise(self, table: NoiseTable, keys: tuple[str, ...]) -> Any:
        if table.model is None:
            return self._parts.function(table.function or "", *keys, "function")
        settings = table.settings()
        for key, setting in settings.items():
            if isinstance(setting, ColumnTable):
                with self._parts.at(*keys, key):
                    values = self.column(setting.column)
                # One column beside several holds a value for each row.
                by_row = len(setting.column) == 1 and self.account.values.ndim == 2
                settings[key] = values[:, None] if by_row else values
            elif isinstance(setting, MatrixTable):
                with self._parts.at(*keys, key):
                    settings[key] = _matrix(self._parts.file(setting.file))
        for side, key in ((-1, "lower_limit"), (1, "upper_limit")):
            if (sides := self.account.sides) is not None and (sides == side).any():
                with self._parts.at(*keys, key):
                    settings[key] = self._limits(sides == side, settings.get(key, np.nan))
        return MODELS[table.model](**settings)

    def _limits(self, written: Bools, stated: Any) -> Floats:
        """The limits that are `written` in the data's cells, and elsewhere those `stated`."""
        try:
            return np.where(written, self.account.values, np.asarray(stated, dtype=float))
        except ValueError:
            raise InputError("The data have limits of their own. Give numbers, or none.") from None

    def _row_names(self, output_names: Collection[str] | None) -> Names | None:
        """The stated column, else the column of text that has the simulator's names, or any's."""
        texts = [cells for cells in self.account.texts if len(cells) == len(self.account.values)]
        if self._table.names is not None:
            return Names(texts[0]) if texts else None
        known = {name.casefold() for name in output_names or ()}
        fitting = [cells for cells in texts if known & {cell.casefold() for cell in cells}]
        fitting += [cells for cells in texts if len(set(cells)) == len(cells)]
        return Names(fitting[0], loose=True) if fitting else None

    def _read(self, columns: str | list[Any] | None, *, limits: bool = False) -> Observed:
        if (file := self._table.file) is None:
            raise InputError("A column can only be named where [observed] has a file.")
        how = self._table.model_dump(exclude={"file", "values", "function", "columns"})
        return read_with_notes(self._parts.file(file), columns, **how, limits=limits)


def _matrix(path: Path) -> Labelled:
    found = read_with_notes(path, None)
    rows = next((Names(cells) for cells in found.texts), None)
    return Labelled(
        np.atleast_2d(found.values), rows, Names(found.columns) if found.columns else None
    )


def _written(values: Any) -> Any:
    """Numbers written in place, by name if they are a table."""
    if isinstance(values, dict):
        return {key: _written(part) for key, part in values.items()}
    try:
        return np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            "Give a number, a list of numbers, or lists of equal length. "
            "Write nan for a missing value."
        ) from None
