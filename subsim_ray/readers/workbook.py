"""The cells of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Collection
from typing import Any

from subsim_ray.model.errors import InputError, MissingExtra, SubsimError
from subsim_ray.readers.cells import Cell, Kind
from subsim_ray.readers.files import MAX_BYTES, MIB, check_cells
from subsim_ray.readers.grid import Grid, Row
from subsim_ray.readers.names import Headings

MAX_UNPACKED_BYTES = 4 * MAX_BYTES


def read_workbook(data: bytes, sheet: str | None, names: Collection[str], skip: int) -> Grid:
    """The sheet called `sheet`, else the only one that has numbers, or the columns `names`."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops, which hold no values.
            warnings.simplefilter("ignore")
            sheets = _sheets(data, sheet, skip)
    except SubsimError:
        raise
    except Exception as error:  # a damaged archive fails in many ways, none of them documented
        raise InputError(
            f"This is not a readable xlsx workbook ({error}). Save it again, as xlsx or CSV."
        ) from error
    filled = {title: rows for title, rows in sheets.items() if _has_numbers(rows)}
    if len(filled) > 1 and names:
        named = {
            title: rows
            for title, rows in filled.items()
            if any(all(map(Headings(row.cells).find, names)) for row in rows[:100])
        }
        filled = named or filled
    if len(filled) > 1:
        raise InputError(
            f"The workbook has several sheets ({', '.join(filled)}). "
            f'Choose one, as in sheet = "{next(iter(filled))}".'
        )
    title, rows = next(iter(filled.items()), ("", []))
    return Grid(rows, f"sheet '{title}' of a workbook", unit="row")


def _has_numbers(rows: list[Row]) -> bool:
    return any(Kind.NUMBER in row.kinds for row in rows)


def _sheets(data: bytes, wanted: str | None, skip: int) -> dict[str, list[Row]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise InputError(
                "This is a zip, ods or npz archive. Save the table as xlsx, CSV or npy."
            )
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"The workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // MIB} MiB. "
                "Save the sheet with the observations on its own."
            )
    try:
        import openpyxl
    except ImportError as error:
        raise MissingExtra.of("openpyxl", "xlsx") from error

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
        for computed in (True, False)
    )
    titles = [sheet.title for sheet in values.worksheets]
    if wanted is None:
        chosen = [title for title in titles if values[title].sheet_state == "visible"]
    elif not (chosen := [titles[index] for index in Headings(titles).find(wanted)]):
        raise InputError(f"There is no sheet '{wanted}'. The workbook has: {', '.join(titles)}.")
    return {title: _rows(values[title], formulas[title])[skip:] for title in chosen}


def _rows(values: Any, formulas: Any) -> list[Row]:
    # Some programs record a wrong size for the sheet, which would cut it short.
    values.reset_dimensions()
    formulas.reset_dimensions()
    rows: list[Row] = []
    count = 0
    for computed, written in zip(values.iter_rows(), formulas.values, strict=True):
        count += max(len(computed), 1)
        check_cells(count)
        cells = [_cell(*pair) for pair in zip(computed, written, strict=True)]
        rows.append(Row(len(rows) + 1, cells if any(cell != "" for cell in cells) else []))
    width = max((len(row.cells) for row in rows), default=0)
    check_cells(width * sum(bool(row.cells) for row in rows))
    for row in rows:
        row.cells.extend([""] * (width - len(row.cells)) if row.cells else [])
    return rows


def _cell(computed: Any, written: Any) -> Cell:
    value = computed.value
    if value is None:
        # A formula that no spreadsheet program has worked out must not pass for a missing value.
        return "#UNCALCULATED!" if written is not None and computed.data_type == "n" else ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()
