from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from cpca import cpca, datasets
from cpca.report import export


@pytest.mark.parametrize("name", ["tables", "report.html", "book.xlsx"])
def test_one_bar_runs_to_its_end(name, tmp_path, monkeypatch):
    bars = []

    @contextmanager
    def recorded(total, what):
        steps = []
        bars.append((total, steps))
        yield steps.append

    monkeypatch.setattr(export, "progress", recorded)
    cpca("species ~ A1", datasets.load("dune")).fit().export(tmp_path / name)
    [(total, steps)] = bars
    assert sum(steps) == total > max(steps)


def test_a_table_written_in_pieces_is_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "_CELLS_AT_ONCE", 30)
    table = pd.DataFrame({"x": np.arange(45) / 8, "label": "=a"})
    cpca("species ~ A1", datasets.load("dune")).fit().export(tmp_path / "out", long=table)
    written = pd.read_csv(tmp_path / "out" / "long.csv", index_col=0)
    assert_frame_equal(written, table.assign(label="'=a"))
    assert (table["label"] == "=a").all()
