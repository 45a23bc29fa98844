"""Each format gives the table that its own program wrote, or is refused by name."""

import gzip
import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from odf.table import TableRow
from scipy.io import savemat

from cpca import CPCAError, CPCAWarning, read_table

FROM_R = Path(__file__).with_name("from_r")
TABLE = pd.DataFrame({"G": ["x", "y", "x"], "A": [1.5, np.nan, 2.5], "B": [0.25, 4.5, -1]})
CSV = TABLE.to_csv(index=False).encode()


def zipped(path, **members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


WRITERS = {
    "xpt": lambda path: pyreadstat.write_xport(TABLE, str(path)),
    "por": lambda path: pyreadstat.write_por(TABLE, str(path)),
    "dta": lambda path: TABLE.to_stata(path, write_index=False, version=114),
    "ods": lambda path: TABLE.to_excel(path, index=False, engine="odf"),
    "feather": TABLE.to_feather,
    "bz2": lambda path: TABLE.to_csv(path, index=False),
    "xz": lambda path: TABLE.to_csv(path, index=False),
    "zip": lambda path: zipped(path, **{"t.csv": CSV, "__MACOSX/._t.csv": "x"}),
    "zst": lambda path: path.write_bytes(pyarrow.compress(CSV, "zstd", asbytes=True)),
    "gz": lambda path: path.write_bytes(gzip.compress(TABLE.to_parquet())),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_format_is_known_by_its_content(suffix, tmp_path):
    path = tmp_path / f"t.{suffix}"
    WRITERS[suffix](path)
    pd.testing.assert_frame_equal(read_table(path), TABLE)
    pd.testing.assert_frame_equal(read_table(io.BytesIO(path.read_bytes())), TABLE)


def test_what_r_saved():
    sites = read_table(FROM_R / "sites.rds")
    assert sites.index.tolist() == [1, 2, 3, 4] and sites["k"].tolist() == [1, 2, 3, 4]
    assert sites["use"].cat.categories.tolist() == ["wet", "dry"]
    assert sites["use"].cat.codes.tolist() == [0, 1, -1, 0]
    np.testing.assert_array_equal(
        sites[["n", "depth"]].T, [[3, np.nan, 5, 1], [0.5, 1.25, np.nan, -2]]
    )
    assert sites["name"].fillna("?").tolist() == ["nörd", "?", "c", "d"]
    assert sites.loc[4, "day"] == pd.Timestamp("2024-02-29") and pd.isna(sites.loc[3, "day"])
    assert read_table(FROM_R / "subset.rds")["depth"].to_dict() == {4: -2, 1: 0.5}
    survey = read_table(FROM_R / "survey.rds")
    assert survey["q"].cat.codes.tolist() == [1, -1, 0] and survey.loc[1, "q"] == "no"
    assert survey.loc[1, "when"] == pd.Timestamp("2024-01-01 00:30")
    assert read_table(FROM_R / "table.rds").to_dict() == {
        "x": {"a": 1, "b": 0},
        "y": {"a": 1, "b": 1},
    }
    study = FROM_R / "study.RData"
    with pytest.raises(CPCAError, match="objects 'sites', 'counts'.*sheet="):
        read_table(study)
    counts = pd.DataFrame([[1, 3, 5], [2, 4, 6]], ["s1", "s2"], [*"abc"])
    pd.testing.assert_frame_equal(read_table(study, sheet="counts"), counts)
    pd.testing.assert_frame_equal(read_table(study, sheet="counts", transpose=True), counts.T)
    with pytest.raises(CPCAError, match="'apart' is not a data frame or a matrix"):
        read_table(study, sheet="apart")


def test_matrices_from_matlab_and_numpy(tmp_path):
    values = np.arange(6.0).reshape(3, 2)
    np.save(tmp_path / "z.npy", values)
    np.savez(tmp_path / "z.npz", Z=values, cube=np.zeros((2, 2, 2)))
    savemat(tmp_path / "z.mat", {"Z": values, "rate": 2.0})
    for suffix in ("npy", "npz", "mat"):
        expected = pd.DataFrame(values, columns=["V1", "V2"])
        pd.testing.assert_frame_equal(read_table(tmp_path / f"z.{suffix}"), expected)
    savemat(tmp_path / "s.mat", {"s": {"V1": values[:, 0], "V2": values[:, 1]}})
    pd.testing.assert_frame_equal(read_table(tmp_path / "s.mat"), expected)
    np.save(tmp_path / "o.npy", np.array([{}, {}]))
    with pytest.raises(CPCAError, match="o.npy.*holds Python objects"):
        read_table(tmp_path / "o.npy")


def test_merged_cells_in_an_open_document(tmp_path):
    frame = pd.DataFrame({"g": [*"aabb"], "k": [*"wxyz"], "y": [1, 5, 2, 4]})
    with pd.ExcelWriter(tmp_path / "t.ods", engine="odf") as writer:
        frame.assign(g=["a", "", "b", ""]).to_excel(writer, index=False)
        for row in writer.book.spreadsheet.getElementsByType(TableRow)[1::2]:
            row.firstChild.setAttribute("numberrowsspanned", 2)
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.ods"), frame)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"MATLAB 7.3 MAT-file", "MATLAB 7.3"),
        (b"\x89HDF\r\n", "HDF5"),
        (pickle.dumps(TABLE), "pickle"),
        (TABLE.to_json().encode(), "JSON"),
        (TABLE.to_html().encode(), "web page"),
        (b"%PDF-1.7", "PDF"),
    ],
)
def test_a_refused_format_is_named(content, name):
    with pytest.raises(CPCAError, match=f"This is .*{name}"):
        read_table(io.BytesIO(content))


def test_an_archive_of_several_files_asks_which(tmp_path):
    zipped(tmp_path / "t.zip", **{"a.csv": CSV, "b.csv": "y\n1\n"})
    with pytest.raises(CPCAError, match="'a.csv', 'b.csv'.*sheet="):
        read_table(tmp_path / "t.zip")
    assert read_table(tmp_path / "t.zip", sheet="b.csv")["y"].tolist() == [1]


def test_codes_that_are_labelled_as_refusals(tmp_path):
    path = str(tmp_path / "t.sav")
    labels = {"q": {99: "Refused"}}
    pyreadstat.write_sav(pd.DataFrame({"q": [1, 4, 99]}), path, variable_value_labels=labels)
    with pytest.warns(CPCAWarning, match=r"99.*'Refused'.*na_values=\{'q': \[99\]\}"):
        read_table(path)
    assert read_table(path, na_values={"q": [99]})["q"].max() == 4
    assert read_table(path, na_values=["Refused"])["q"].max() == 4
    assert read_table(path, keep=["Refused"])["q"].max() == 99
    pyreadstat.write_dta(
        pd.DataFrame({"k": pd.Series([0, 1, "a"], dtype=object)}),
        path,
        variable_value_labels={"k": {0: "no", 1: "yes", "a": "refused"}},
        missing_user_values={"k": ["a"]},
    )
    assert read_table(path)["k"].cat.categories.tolist() == ["no", "yes"]
