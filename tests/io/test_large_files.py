"""What is read in bulk must be what is read column by column, with the same warnings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from cpca import CPCAError, read_table
from cpca.io import cells, dates

ODD_COLUMNS = [
    ["AA", "NA", "--", ""],
    ["0/1", "1/1", " 0/0 "],
    ["1/2/2020", "13/2/2020", "5/3/2020"],
    ["3 Jan", "1 Feb"],
    ["TRUE", "false"],
    ["none", "some"],
    ["AA", "ditto"],
    ["1.5", "2", "NA"],
    ["007", "7"],
    ["AA", "3"],
    ["NA", ""],
    ["1/2", "3/4"],
]


def wide_text(kinds, rows=12):
    rng = np.random.default_rng(0)
    kinds = [["AA", "AG", "GG"]] * 200 + kinds * 3
    table = pd.DataFrame({f"v{k}": rng.choice(kind, rows) for k, kind in enumerate(kinds)})
    return table.rename(columns={table.columns[-1]: "date"}).to_csv(index=False)


def with_warnings(read, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(*arguments, **options), [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "options",
    [{}, {"keep": ["NA"]}, {"na_values": ["GG"]}, {"na_values": {"v3": ["AG"]}}, {"text": "v207"}],
)
def test_many_columns_of_words(read, options, monkeypatch):
    content = wide_text(ODD_COLUMNS)
    got, said = with_warnings(read, content, **options)
    monkeypatch.setattr(cells, "_MANY_COLUMNS", np.inf)
    want, expected = with_warnings(read, content, **options)
    assert_frame_equal(got, want)
    assert said == expected
    assert got["v202"].cat.categories.tolist() == ODD_COLUMNS[2]


def test_spellings_that_differ_in_case_among_many_columns(read):
    content = wide_text([["AG", "ag"]])
    with pytest.raises(CPCAError, match="'v200' has levels that differ only in case"):
        read(content)
    assert read(content, case="merge")["v200"].nunique() == 1


def test_changing_one_column_leaves_the_others(read):
    table = read(wide_text([]))
    before = table.to_numpy().copy()
    table.loc[:, "v1"] = "TT"
    before[:, 1] = "TT"
    assert (table.to_numpy() == before).all()


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_lines_of_separators_at_the_end_are_no_rows(read, end):
    lines = ["n,y", *(f"{k * k % 7},{k % 5}.125" for k in range(3000)), "NA,n/a", ",", ","]
    table = read(end.join(lines) + end)
    assert len(table) == 3001
    assert table.iloc[-1].isna().all()
    assert read(end.join(lines[:-3] + lines[-2:]))["n"].dtype == np.int64


@pytest.mark.parametrize(
    "labels",
    [
        ["2024-03-01", "1999-12-31", "2024-02-29"],
        ["2024-03-01 10:00", "2024-03-01 09:30"],
        ["2024-03-01 10:00", "2024-03-01T09:30"],
        ["2024-03-01", "2023-02-29", "2024-01-01"],
    ],
)
def test_iso_dates(read, labels, monkeypatch):
    content = "day,y\n" + "".join(f"{label},{k}.5\n" for k, label in enumerate(labels))
    got, said = with_warnings(read, content)
    monkeypatch.setattr(dates, "_are_iso", lambda labels: False)
    want, expected = with_warnings(read, content)
    assert_frame_equal(got, want)
    assert said == expected


def test_many_labelled_columns(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    codes = pd.DataFrame(np.random.default_rng(0).integers(1, 4, (30, 120))).add_prefix("v")
    labels = {1: "low", 2: "middle", 3: "high"}
    by_column = dict.fromkeys(codes.columns[1:], labels)
    pyreadstat.write_sav(codes, str(tmp_path / "a.sav"), variable_value_labels=by_column)
    table = read_table(tmp_path / "a.sav", na_values=[3])
    assert list(table) == list(codes)
    assert table["v0"].fillna(3).tolist() == codes["v0"].tolist()
    assert table["v119"].fillna("high").tolist() == codes["v119"].map(labels).tolist()
