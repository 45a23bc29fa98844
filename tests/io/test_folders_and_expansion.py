"""Parquet folders, and compressed files that expand hugely."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from cpca import CPCAError, read_table
from cpca.io import expansion, parquet

arrow = pytest.importorskip("pyarrow")


def test_parts_come_in_the_order_of_their_numbers(tmp_path):
    for k in range(12):
        part = pd.DataFrame({"y": [k + 0.5 if k else 0], "g": ["a" if k else None]})
        part.to_parquet(tmp_path / f"part.{k}.parquet")
    (tmp_path / "_SUCCESS").touch()
    table = read_table(tmp_path)
    assert table["y"].tolist() == [0, *np.arange(1.5, 12)]
    assert table.index.tolist() == list(range(12))


def test_the_names_of_subfolders_are_a_column(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2, 3], "g": [*"aab"], "year": [2020, 2021, 2021]}, [*"pqr"])
    frame.to_parquet(tmp_path, partition_cols=["g", "year"])
    assert read_table(tmp_path).to_dict() == frame.to_dict()


def test_a_folder_that_is_not_one_table(tmp_path):
    with pytest.raises(CPCAError, match="folder without Parquet files"):
        read_table(tmp_path)
    pd.DataFrame({"x": [1]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"x": [1], "y": [2]}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(CPCAError, match="only one has 'y'"):
        read_table(tmp_path)


def test_parquet_that_cannot_fit_is_refused(tmp_path, monkeypatch):
    pd.DataFrame({"y": np.zeros(2000)}).to_parquet(tmp_path / "t.parquet")
    monkeypatch.setattr(parquet, "memory_limit", lambda: 1000)
    for path in (tmp_path, tmp_path / "t.parquet"):
        with pytest.raises(CPCAError, match="2,000 cells.*dask"):
            read_table(path)


def zipped(content, name="t.csv"):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lambda content: lzma.compress(content, preset=1),
    "zstd": lambda content: arrow.compress(content, "zstd", asbytes=True),
    "zip": zipped,
    "twice": lambda content: gzip.compress(gzip.compress(content, 1)),
}


@pytest.mark.parametrize("packer", PACKERS)
def test_a_huge_expansion_is_refused_but_not_sparse_counts(packer, monkeypatch):
    monkeypatch.setattr(expansion, "HARMLESS_BYTES", 10**4)
    with pytest.raises(CPCAError, match="expands.*unpack it"):
        read_table(io.BytesIO(PACKERS[packer](b"y\n" + b"0\n" * 10**6)))
    counts = pd.DataFrame(np.random.default_rng(0).poisson(0.01, (2000, 20))).add_prefix("o")
    content = PACKERS[packer](counts.to_csv(index=False).encode())
    pd.testing.assert_frame_equal(read_table(io.BytesIO(content)), counts)


def test_a_workbook_that_expands_hugely(monkeypatch):
    monkeypatch.setattr(expansion, "HARMLESS_BYTES", 10**4)
    with pytest.raises(CPCAError, match="expands.*CSV"):
        read_table(io.BytesIO(zipped(b" " * 10**6, "xl/workbook.xml")))
