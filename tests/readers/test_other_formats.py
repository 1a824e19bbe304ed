"""Workbooks, NumPy files and JSON."""

import datetime
import json
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from subsim_ray.model.errors import InputError, MissingExtra
from subsim_ray.readers import read_observed, workbook

TABLE = [[1, 1.234], [2, np.nan], [3, -8]]


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "data.xlsx")
    return path / "data.xlsx"


def test_workbook_with_title_dates_gaps_and_numbers_as_text(tmp_path):
    day = datetime.date(1978, 1, 22)
    rows = [["Trial"], [], ["Date", "Day", "In bed"], [day, 1, 1.234], [day, 2], [day, 3, "-8"]]
    path = save_workbook(tmp_path, about=[["Read me"]], counts=rows)
    assert_array_equal(read_observed(path), TABLE)
    assert_array_equal(read_observed(path, ["day", "in_bed"]), TABLE)


def test_several_sheets_need_a_choice(tmp_path):
    path = save_workbook(tmp_path, first=[["a"], [1], [2]], second=[["b"], [3], [4]])
    with pytest.raises(InputError, match=r"several sheets \(first, second\)"):
        read_observed(path)
    with pytest.raises(InputError, match="no sheet 'third'"):
        read_observed(path, sheet="third")
    assert_array_equal(read_observed(path, sheet="Second"), [3, 4])
    assert_array_equal(read_observed(path, "b"), [3, 4])


def test_formula_without_a_result_is_not_a_missing_value(tmp_path):
    with pytest.raises(InputError, match=r"Row 3, column y.*formula"):
        read_observed(save_workbook(tmp_path, s=[["y"], [1], ["=A2*2"]]))


def test_damaged_and_oversized_workbooks(tmp_path, monkeypatch):
    path = save_workbook(tmp_path, s=[[1]])
    whole = path.read_bytes()
    path.write_bytes(whole[:500])
    with pytest.raises(InputError, match="not a readable xlsx"):
        read_observed(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(InputError, match="ods"):
        read_observed(path)
    path.write_bytes(whole)
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more"):
        read_observed(path)


def test_missing_extra_gives_its_install_line(tmp_path, monkeypatch):
    path = save_workbook(tmp_path, s=[[1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingExtra, match=r"\[xlsx\]"):
        read_observed(path)


def test_npy(tmp_path):
    path = tmp_path / "data.npy"
    np.save(path, TABLE)
    assert_array_equal(read_observed(path), TABLE)
    assert_array_equal(read_observed(path, 1), [1, 2, 3])
    np.save(path, np.array([tuple(row) for row in TABLE], dtype=[("t", int), ("y", float)]))
    assert_array_equal(read_observed(path, ["T", "y"]), TABLE)
    np.save(path, np.ones((2, 3, 4), dtype=np.int8))
    assert read_observed(path).shape == (2, 3, 4)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"):
        read_observed(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [([1j], "not real"), ([{}], "not real"), ([1, np.inf], r"\[1\] is infinite"), ([], "no num")],
)
def test_npy_of_other_things(tmp_path, array, message):
    np.save(tmp_path / "data.npy", array)
    with pytest.raises(InputError, match=message):
        read_observed(tmp_path / "data.npy")


RECORDS = [{"t": 1, "y": 1.234, "by": "me"}, {"t": 2}, {"t": 3, "y": "-8"}]
ROWS = [[1, 1.234], [2, None], [3, -8]]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(ROWS),
        json.dumps(RECORDS),
        json.dumps({"source": "a trial", "data": RECORDS}),
        json.dumps({"data": ROWS}),
        json.dumps({"t": [1, 2, 3], "y": [1.234, None, -8], "unit": "kg"}),
        json.dumps({"t": {"0": 1, "1": 2, "2": 3}, "y": {"0": 1.234, "2": -8}}),
        json.dumps({"columns": ["t", "y"], "index": [0, 1, 2], "data": ROWS}),
        "\n".join(map(json.dumps, RECORDS)),
    ],
)
def test_json_forms(tmp_path, text):
    (tmp_path / "data.json").write_text(text, encoding="utf-16")
    assert_array_equal(read_observed(tmp_path / "data.json"), TABLE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("[3, null, 8]", [3, np.nan, 8]), ("7", [7]), ('{"a": 720, "b": 200}', [720, 200])],
)
def test_json_vectors(tmp_path, text, expected):
    (tmp_path / "data.json").write_text(text)
    assert_array_equal(read_observed(tmp_path / "data.json"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1,\n2,]", "Line 2, column . is not valid JSON"),
        ('{"a": [1], "a": [2]}', "'a' appears twice"),
        ('{"a": [1], "b": [2, 3]}', "differ in length"),
        ("[[1, 2], [3], [4, 5]]", "Entry 2 has 1 cell"),
        ("[[1, 2], [3, 4, 9], [4, 5]]", "Entry 2 has 3 cells"),
        ("[[[1, 2]], [3]]", "differ in length"),
        ("[1e999]", "finite"),
        pytest.param("[" * 40 + "]" * 40, "limit of 32 levels", id="deep"),
        pytest.param("[" * 100_000, "limit of 32 levels", id="very deep"),
    ],
)
def test_json_faults(tmp_path, text, message):
    (tmp_path / "data.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_observed(tmp_path / "data.json")
