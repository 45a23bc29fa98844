"""Workbooks cost what their filled cells cost, and merged cells are filled as they were meant."""

import datetime
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
from odf.table import Table, TableCell, TableRow
from odf.text import P

from cpca import CPCAWarning, read_table

TABLE = pd.DataFrame({"g": [*"abab"], "y": [0.5, 1.5, np.nan, 4]})


def read_in_little_memory(path):
    read_table(path)  # imports are not to be counted
    tracemalloc.start()
    try:
        table = read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 3e6
    finally:
        tracemalloc.stop()
    return table


@pytest.mark.parametrize("stray", [" ", None])
def test_a_stray_cell_in_an_excel_sheet(stray, tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as writer:
        TABLE.to_excel(writer, index=False)
        writer.book.active["ZZ5000"] = stray
        writer.book.active["ZZ5000"].number_format = "0.0"
    pd.testing.assert_frame_equal(read_in_little_memory(tmp_path / "t.xlsx"), TABLE)


def test_repeated_blanks_in_an_open_document(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.ods", engine="odf") as writer:
        TABLE.to_excel(writer, index=False)
        cell = TableCell(valuetype="string", numbercolumnsrepeated=700)
        cell.addElement(P(text=" "))
        row = TableRow(numberrowsrepeated=5000)
        row.addElement(cell)
        writer.book.spreadsheet.getElementsByType(Table)[0].addElement(row)
    pd.testing.assert_frame_equal(read_in_little_memory(tmp_path / "t.ods"), TABLE)


@pytest.mark.parametrize("suffix", ["ods", "xlsx"])
@pytest.mark.parametrize("corner", [(0, 0), (3, 2)])
def test_the_merged_labels_of_pandas(suffix, corner, tmp_path):
    rows = pd.MultiIndex.from_product([[*"abc"], [*"uv"], [*"xy"]])
    frame = pd.DataFrame({"k": np.cos(np.arange(12))}, rows.set_names([*"ghi"])).iloc[1:]
    frame.to_excel(tmp_path / f"t.{suffix}", startrow=corner[0], startcol=corner[1])
    pd.testing.assert_frame_equal(read_table(tmp_path / f"t.{suffix}"), frame.reset_index())


def test_each_type_of_cell_is_the_same_in_both_formats(tmp_path):
    frame = pd.DataFrame(
        {
            "text": ["a  b", "ü\nx", "007"],
            "whole": [1, 2, 3],
            "truth": [True, False, True],
            "day": [datetime.date(2020, 1, k) for k in (1, 2, 3)],
            "moment": pd.date_range("2020-01-01 10:30", periods=3),
        }
    )
    for suffix in ("ods", "xlsx"):
        frame.to_excel(tmp_path / f"t.{suffix}", index=False)
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.ods"), read_table(tmp_path / "t.xlsx"))


def test_a_formula_without_a_value_is_reported_from_the_chosen_sheet(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in [["g", "y"], ["a", 1], ["b", "=B2+1"], ["c", 3]]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(CPCAWarning, match="cell B3 has no stored value"):
        assert read_table(tmp_path / "t.xlsx")["y"].isna().tolist() == [False, True, False]
