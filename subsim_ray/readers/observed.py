"""`read_observed`: a user's file as an array."""

import hashlib
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path

import numpy as np

from subsim_ray.model.data.origins import remember
from subsim_ray.model.errors import InputError, InputWarning
from subsim_ray.model.labels import ALONG
from subsim_ray.model.types import Floats
from subsim_ray.readers.account import Observed
from subsim_ray.readers.arrays import read_json, read_npy
from subsim_ray.readers.columns import (
    NamedColumns,
    axis_column,
    choose_columns,
    label,
    positions,
    read_column,
    strip_bounds,
    text_columns,
)
from subsim_ray.readers.delimited import split_text
from subsim_ray.readers.files import decode, read_bytes
from subsim_ray.readers.grid import Grid
from subsim_ray.readers.layout import DataTable, find_table
from subsim_ray.readers.missing import Missing, doubted_code
from subsim_ray.readers.workbook import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected workbook",
    b"\x1f\x8b": "a compressed file",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"CDF\x01": "a netCDF file",
    b"MATLAB 5.0": "a MATLAB file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF": "a PDF document",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
    b"version https://git-lfs": "a Git LFS pointer (run: git lfs pull)",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
    b"<?xml": "an XML file",
}


def read_observed(
    path: str | os.PathLike[str],
    columns: str | int | Iterable[str | int] | None = None,
    *,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    missing: str | float | Iterable[str | float] = (),
) -> Floats:
    """Read observations from a CSV, TSV, text, xlsx, npy or JSON file.

    The format, encoding, separator, decimal mark and header are found from the content.
    The keyword options are for files that leave one of them in doubt; the error then says which.
    A report names the file, its digest and its columns if a `Problem` gets these values unchanged.

    Parameters
    ----------
    path
        The file.
    columns
        Names, matched whatever their case and spacing, or numbers from 1.
        By default all columns of numbers, and none of dates or text.
    sheet
        The name of a workbook's sheet.
    delimiter
        The character between cells. A space stands for any run of blanks.
    decimal
        ``"."`` or ``","``.
    encoding
        A Python codec, such as ``"cp1251"``.
    skip_rows
        How many lines to ignore at the top.
    missing
        Words or numbers, such as -999, that mean "no value", beyond empty cells, NA and the like.

    Returns
    -------
    numpy.ndarray
        Floats, one row for each row of the table, with NaN where a value is missing.
        A table of one column or one row gives a vector.

    Raises
    ------
    InputError
        If the file is unreadable, ambiguous or too large.

    Notes
    -----
    Understood:

    - UTF-8, UTF-16, UTF-32 and legacy code pages. A name matches whatever its unit in brackets:
      ``in_bed`` finds ``In bed (boys)``.
    - ``1234,5``, ``1,234.5``, ``1.234,5``, ``1 234,5`` and ``1'234.5``; Fortran's ``1.0D+03`` and
      ``1.234-105``; typographic minus signs and full-width digits.
    - As missing: an empty cell, NA, N/A, #N/A, NaN, null, none, missing, ``-``, ``.`` and ``?``.
    - Titles, rows of units, comments (``#``, ``%``, ``//``, ``!``), rules and footnotes are
      skipped. A header may be in a comment. One made only of numbers cannot be told from data:
      name the `columns`, or set `skip_rows`.
    - A workbook's stored values, hidden rows included. That needs the ``xlsx`` extra.
    - JSON as nested lists, records, columns or lines; npy arrays, but never a pickle.

    Decided with a warning, since it could be wrong:

    - A last row of totals, a row of words, and an empty line in a single column are left out.
    - A usual code for no value, such as -999 or -32768, is kept as a number.
    - A header with more names than cells is taken from the left, and a first row of 0, 1, 2, ...
      as data.

    Refused, with the cure:

    - ``1,234`` where nothing shows the decimal mark; two rows that could each be the header; a row
      whose values could have shifted.
    - ``12 kg``, ``<5``, ``#DIV/0!``, infinity or a date among numbers; a formula with no result.
    - xls, ods, HDF5, MATLAB, Parquet and compressed files.
    - More than 32 MiB (128 for an unpacked workbook), 1,000,000 cells or 32 levels of nesting.
      Load such data yourself, and pass the array.
    """
    found = read_with_notes(
        path,
        columns,
        sheet=sheet,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        skip_rows=skip_rows,
        missing=missing,
    )
    remember(found.origin(Path(path).name, found.values))
    return found.values


def read_with_notes(
    path: str | os.PathLike[str],
    columns: str | int | Iterable[str | int] | None,
    *,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    missing: str | float | Iterable[str | float] = (),
    names: str | int | None = None,
    along: str | int | None = None,
    limits: bool = False,
) -> Observed:
    """What `read_observed` returns, with an account of how it was read.

    `names` is the column that names the rows, and `along` the one that says where they lie. With
    `limits`, cells such as "<0.01" are read.
    """
    file = Path(path).expanduser()
    chosen = _listed(columns)
    absent = Missing.of([missing] if isinstance(missing, str | Real | float) else missing)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f'delimiter must be one character, such as ";" or "\\t": {delimiter!r}.')
    if skip_rows < 0:
        raise InputError(f"skip_rows must be 0 or more, not {skip_rows}.")
    wanted = [column for column in [*(chosen or ()), names, along] if isinstance(column, str)]

    try:
        data = read_bytes(file)
        digest = hashlib.sha256(data).hexdigest()
        content = _content(file, data, wanted, sheet, delimiter, decimal, encoding, skip_rows)
        if isinstance(content, Grid):
            grid = absent.marked(content)
            table = find_table(grid, wanted, totals=names is None)
            found = _from_table(table, grid, chosen, names, along, decimal, limits=limits)
            return _finished(replace(found, digest=digest), file, absent, table.cautions)
        if names is not None:
            raise InputError("It is a plain array, with no column of names. Leave `names` out.")
        found = Observed(_from_array(content, chosen), "", digest=digest)
        if along is not None:
            found = replace(found, along=(ALONG, _from_array(content, [along])))
        return _finished(found, file, absent, [])
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def read_columns(path: Path) -> Mapping[str, Floats]:
    """The columns of a table by their headings. Only those that are looked up must be numbers."""
    content = _content(path, read_bytes(path), [])
    if not isinstance(content, Grid) or not (table := find_table(content, [])).names:
        raise InputError("It has no headings. Put the name of each column in the first row.")
    return NamedColumns(table, content)


def _content(
    file: Path,
    data: bytes,
    names: list[str],
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
) -> Floats | Grid:
    if data.startswith(b"\x93NUMPY"):
        return read_npy(data)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, sheet, names, skip_rows)
    text, encoding = _text(data, encoding, names)
    if _is_json(file, text):
        return read_json(text, names)
    return split_text(text, encoding, delimiter, decimal, skip_rows)


def _listed(columns: str | int | Iterable[str | int] | None) -> list[str | int] | None:
    if columns is None:
        return None
    items = (
        list(columns)
        if isinstance(columns, Iterable) and not isinstance(columns, str)
        else [columns]
    )
    if not items or any(isinstance(c, bool) or not isinstance(c, str | Integral) for c in items):
        raise InputError(f"columns must be names or column numbers, not {columns!r}.")
    return [item if isinstance(item, str) else int(item) for item in items]


def _text(data: bytes, encoding: str | None, names: list[str]) -> tuple[str, str]:
    for magic, what in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"This is {what}. Save the table as CSV, xlsx, npy or JSON.")
    text, encoding = decode(data, encoding, names)
    if sum(c < "\t" and c != "\0" for c in text[:2000]) > 4:
        raise InputError("This is not a text file. Save the table as CSV, xlsx, npy or JSON.")
    return text, encoding


def _is_json(file: Path, text: str) -> bool:
    start = "".join(text[:200].split())
    named = file.suffix.lower() in (".json", ".jsonl", ".ndjson")
    return bool(start) and (named or start.startswith(('{"', "[{", "[[")))


def _from_table(
    table: DataTable,
    grid: Grid,
    columns: list[str | int] | None,
    names: str | int | None,
    along: str | int | None,
    decimal: str | None,
    *,
    limits: bool,
) -> Observed:
    naming = None if names is None else positions([names], table.names, len(table.rows[0].cells))[0]
    chosen = choose_columns(table, columns, naming)
    if columns is None and along is not None:  # The times are no data.
        axis = positions([along], table.names, len(table.rows[0].cells))
        chosen = [index for index in chosen if index not in axis] or chosen
    sides = strip_bounds(table, chosen) if limits else np.zeros(0)
    if count := np.count_nonzero(sides):
        table.notes.append(f"{count:,} beyond a detection limit")
    values = np.column_stack([read_column(table, index, grid, decimal) for index in chosen])
    values = values.ravel() if 1 in values.shape else values
    return Observed(
        values,
        f" ({grid.form})",
        tuple(label(table, index) for index in chosen) if table.names else (),
        tuple(table.notes),
        text_columns(table, grid, naming, chosen),
        sides.reshape(values.shape) if count else None,
        axis_column(table, grid, along, [*chosen, -1 if naming is None else naming], decimal),
    )


def _from_array(array: Floats, columns: list[str | int] | None) -> Floats:
    if columns is not None:
        array = array[:, None] if array.ndim == 1 else array
        array = array[..., positions(columns, None, array.shape[-1])]
        array = array[..., 0] if len(columns) == 1 else array
    return array


def _finished(found: Observed, file: Path, missing: Missing, cautions: list[str]) -> Observed:
    """Without the user's codes, and with a warning of each decision that could be wrong."""
    values = missing.applied(found.values)
    if np.isinf(values).any():
        where = np.argwhere(np.isinf(values))[0].tolist()
        raise InputError(f"The value at {where} is infinite. Use NaN for a missing value.")
    if np.isnan(values).all() and not found.columns:
        raise InputError("The file holds no numbers.")
    width = len(found.columns) or (values.shape[1] if values.ndim == 2 else 1)
    codes: dict[float, str] = {}
    for index, column in enumerate(values.reshape(-1, width).T):
        name = found.columns[index] if found.columns else str(index + 1)
        if found.source and np.isnan(column).all():
            raise InputError(f"Column {name} has no values.")
        if (code := doubted_code(column)) is not None:
            codes.setdefault(code, name)
    for code, name in codes.items():
        cure = f"if that means no value, set missing = [{code:.7g}]"
        cautions = [*cautions, f"column {name} holds {code:.7g}; {cure}"]
    for caution in cautions:
        warnings.warn(f"{file.name}: {caution}.", InputWarning, stacklevel=4)
    return replace(found, values=values, source=file.name + found.source)
