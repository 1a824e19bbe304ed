"""A study's `[observed]` and `[noise]`, as the objects of the Python call."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from subsim_ray.model.account import Account, UsedFile
from subsim_ray.model.data.names import Labelled, Names
from subsim_ray.model.data.origins import Origin
from subsim_ray.model.errors import InputError
from subsim_ray.model.labels import ALONG, OBSERVED
from subsim_ray.model.noise import MODELS
from subsim_ray.model.types import Bools, Floats
from subsim_ray.model.user_code import check_arguments
from subsim_ray.presentation.code import account_of, spelt
from subsim_ray.readers import Observed, read_with_notes
from subsim_ray.study.parts import Parts
from subsim_ray.study.schema import AlongTable, ColumnTable, MatrixTable, NoiseTable, ObservedTable

_HOW_TO_READ = {"names", "sheet", "delimiter", "decimal", "encoding", "skip_rows", "missing"}


class StudyData:
    """The data of a study or of one experiment. `account` says how they were read."""

    def __init__(
        self,
        parts: Parts,
        table: ObservedTable,
        keys: tuple[str, ...],
        *,
        limits: bool,
        times: str | None = None,
    ) -> None:
        """With `limits`, the noise can take cells such as "<0.01".

        `times` is the column that the simulator's output is interpolated onto.
        """
        self._parts, self._table = parts, table
        self._data: Any = None
        self._used = Account()
        along = table.along or AlongTable()
        self.along = along.values
        if table.file is not None:
            with parts.at(*keys, "file"):
                self.account = self._read(table.columns, along.column, limits=limits)
            if times is not None and along.column is None:
                with suppress(InputError):  # The simulator's table says what is wrong with it.
                    self.account = replace(self.account, along=(times, self.column(times)))
        elif table.function is not None:
            function = parts.function(table.function, *keys, "function")
            with parts.at(*keys, "function"):
                check_arguments("function", function, ())
                self._data = function()
            self.account = Observed(np.empty(0), table.function)
            self._used = Account(files=account_of("data", function).files)
        else:
            with parts.at(*keys, "values"):
                self._data = _written(table.values)
            plain = np.empty(0) if isinstance(self._data, dict) else self._data
            self.account = Observed(plain, parts.text.path.name)
        self._show("".join(f"{name}." for name in keys[1:-1]), along, keys)

    def origin(self, data: Any) -> Origin:
        """That of what `data` gave. Ask after `noise`, which may read from files too."""
        table = self._table
        name = _short(table.file) if table.file else self.account.source
        found = self.account.origin(name, data, table.columns or ())
        return replace(found, account=found.account | self._used)

    def _show(self, experiment: str, along: AlongTable, keys: tuple[str, ...]) -> None:
        self._parts.show(experiment + ALONG, along.label, along.unit)
        columns = self._headings()
        for key in ("label", "unit"):
            stated = getattr(self._table, key)
            named = {OBSERVED: stated}
            if isinstance(stated, list):
                with self._parts.at(*keys, key):
                    if len(stated) != max(len(columns), 1):
                        raise InputError(
                            f"There are {len(stated)} for {len(columns)} columns with a heading. "
                            "Give one for each, or one text for all."
                        )
                named = dict(zip(columns or [OBSERVED], stated, strict=True))
            for name, text in named.items():
                self._parts.show(experiment + name, **{"label": None, "unit": None, key: text})

    def _headings(self) -> list[str]:
        """Those of the columns that were read, spelt as the study has them."""
        stated = self._table.columns or self.account.columns
        pairs = zip(stated, self.account.columns, strict=False)
        return [own if isinstance(own, str) else heading for own, heading in pairs]

    @property
    def has_file(self) -> bool:
        return self._table.file is not None

    def data(self, output_names: Collection[str] | None) -> Any:
        """As the problem gets them, with the names that the file has for its rows and columns."""
        if not self.has_file:
            return self._data
        found = self.account
        columns = Names(self._headings(), loose=True) if found.columns else None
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
                self._used |= Account({f"noise's {key}": f"column {spelt(setting.column)[1:-1]}"})
                # One column beside several holds a value for each row.
                by_row = len(setting.column) == 1 and self.account.values.ndim == 2
                settings[key] = values[:, None] if by_row else values
            elif isinstance(setting, MatrixTable):
                with self._parts.at(*keys, key):
                    found = read_with_notes(self._parts.file(setting.file), None)
                settings[key], name = _matrix(found), _short(setting.file)
                self._used |= Account(
                    {f"noise's {key}": name}, (UsedFile(key, name, found.digest),)
                )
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

    def _read(
        self, columns: str | list[Any] | None, along: Any = None, *, limits: bool = False
    ) -> Observed:
        if (file := self._table.file) is None:
            raise InputError("A column can only be named where [observed] has a file.")
        how = self._table.model_dump(include=_HOW_TO_READ)
        return read_with_notes(self._parts.file(file), columns, **how, along=along, limits=limits)


def _short(name: str) -> str:
    """A report is passed on, and where a file lies on this machine is of no use there."""
    return Path(name).name if Path(name).expanduser().is_absolute() else name


def _matrix(found: Observed) -> Labelled:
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
