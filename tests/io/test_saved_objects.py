"""Structs, workspaces and dates come back as their own programs show them."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import sparse
from scipy.io import savemat
from support import close

from cpca import CPCAError, cpca, read_table

FROM_R = Path(__file__).with_name("from_r")
PLAIN = {"g": ["a", "a", "b", "b"], "y": [1, 2, 4, 8]}
Z, G = np.random.default_rng(0).normal(size=(2, 20, 3))


@pytest.mark.parametrize("name", ["grouped", "by_row", "fast", "from_readr", "from_nlme"])
def test_what_packages_hang_on_a_data_frame_is_ignored(name):
    assert read_table(FROM_R / "classes.RData", sheet=name).to_dict("list") == PLAIN


@pytest.mark.parametrize("file", ["grouped.rds", "workspace.RData"])
def test_the_only_table_of_an_r_file_is_read(file):
    assert read_table(FROM_R / file).to_dict("list") == PLAIN


def test_an_unreadable_table_neither_blocks_another_nor_gives_way_to_it():
    with pytest.raises(CPCAError, match="'nested', 'plain'.*sheet="):
        read_table(FROM_R / "nested.RData")
    with pytest.raises(CPCAError, match="'data' is not a plain vector"):
        read_table(FROM_R / "nested.RData", sheet="nested")
    assert read_table(FROM_R / "nested.RData", sheet="plain").to_dict("list") == PLAIN


def test_the_matrices_of_a_struct_keep_their_rows(tmp_path):
    path = tmp_path / "s.mat"
    savemat(path, {"data": {"Z": Z, "G": G, "t": np.arange(20, dtype=np.uint8)}})
    table = read_table(path)
    assert list(table) == ["Z_1", "Z_2", "Z_3", "G_1", "G_2", "G_3", "t"]
    assert table["t"].dtype == np.int64
    close(table, np.column_stack([Z, G, np.arange(20)]), 1e-15)
    close(read_table(path, sheet="data.G"), G, 1e-15)
    expected = np.linalg.lstsq(np.column_stack([np.ones(20), G]), Z, rcond=None)[0]
    close(cpca("Z ~ G_1 + G_2 + G_3", path, context={}).fit().params.iloc[1:], expected[1:], 1e-10)


def test_a_struct_that_is_no_table_offers_its_fields(tmp_path):
    path = tmp_path / "s.mat"
    struct = {"Z": Z, "inner": {"H": G.T, "rate": 2.0}, "cube": np.zeros((2, 3, 10))}
    savemat(path, {"data": struct})
    with pytest.raises(CPCAError, match="'data.Z', 'data.inner.H'.*sheet="):
        read_table(path)
    close(read_table(path, sheet="data.inner.H"), G.T, 1e-15)
    savemat(path, {"data": struct, "G": G})
    close(read_table(path), G, 1e-15)


def test_an_array_of_structs_and_a_field_of_texts(tmp_path):
    records = np.array(list(zip(*PLAIN.values(), strict=True)), [("g", object), ("y", object)])
    for struct in (records, {"g": np.array(PLAIN["g"], object), "y": PLAIN["y"]}):
        savemat(tmp_path / "s.mat", {"s": struct})
        assert read_table(tmp_path / "s.mat").to_dict("list") == PLAIN


def test_a_huge_sparse_matrix_is_refused_only_if_it_is_chosen(tmp_path):
    savemat(tmp_path / "s.mat", {"S": sparse.csc_array((10**9, 10**4)), "Z": Z})
    with pytest.raises(CPCAError, match="would take.*loadmat"):
        read_table(tmp_path / "s.mat", sheet="S")
    close(read_table(tmp_path / "s.mat", sheet="Z"), Z, 1e-15)


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_dates_and_times_are_no_labels(kind, tmp_path):
    days = [datetime.date(2020, 1, 31), None, datetime.date(1600, 3, 1)]
    times = [datetime.time(1, 30), datetime.time(23, 0, 5), None]
    path = str(tmp_path / f"t.{kind}")
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame({"d": days, "t": times, "y": 1.0}), path)
    table = read_table(path)
    np.testing.assert_array_equal(
        table["d"], np.array(["2020-01-31", "NaT", "1600-03-01"], "M8[D]")
    )
    np.testing.assert_array_equal(table["t"].dt.total_seconds(), [5400, 82805, np.nan])


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_dates_from_arrow_are_no_labels(kind, tmp_path):
    days = [datetime.date(2020, 1, 1 + k % 3) for k in range(6)]
    table = pd.DataFrame({"day": days, "y": [1.0, 2, 4, 8, 3, 5], "g": list("aabbcc")})
    getattr(table, f"to_{kind}")(tmp_path / f"visits.{kind}")
    read = read_table(tmp_path / f"visits.{kind}")
    assert list(read.day) == list(pd.to_datetime(days))
    assert list(read.g) == list(table.g)


def test_a_vector_in_a_struct_is_one_variable(tmp_path):
    groups = np.array(list("ab") * 10, object)
    savemat(tmp_path / "s.mat", {"S": {"a": Z[:, 0], "g": groups, "Y": G, "tr": 2.0}})
    close(read_table(tmp_path / "s.mat", sheet="S.a"), Z[:, :1])
    assert list(read_table(tmp_path / "s.mat", sheet="S.g")["V1"]) == list(groups)
