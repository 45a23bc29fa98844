"""An export removes only what an export wrote, and takes any name and any missing value."""

import os
import stat
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cpca import CPCAError, cpca, datasets

posix = pytest.mark.skipif(os.name != "posix", reason="file modes and links")
NAMES = ["sex:age", "sex_age", "sex/age", "../up", "Summary", "History", "ANOVA", "con", "nul.x"]
NAMES += ["", "'a'", "a\nb", "[x]?", "x" * 300, "x" * 301, "😀" * 100, "contents"]


@pytest.fixture(scope="module")
def res():
    return cpca("distance ~ sex", datasets.load("growth")).fit()


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def list_contents(folder):
    names = sorted({"contents.txt", *os.listdir(folder)})
    (folder / "contents.txt").write_text("\n".join(names) + "\n")


@pytest.mark.parametrize("is_export", [False, True])
@pytest.mark.parametrize(
    "names",
    [["thesis.tex"], ["raw/a.csv"], ["raw.csv/a"], ["a.csv", "summary.txt"], ["summary.txt"]],
)
def test_a_list_of_contents_is_no_proof_of_an_export(names, is_export, res, tmp_path):
    folder = res.export(tmp_path / "out") if is_export else tmp_path / "out"
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine\n")
    list_contents(folder)
    before = files(tmp_path)
    with pytest.raises(CPCAError, match="other files.*Name a new folder"):
        res.export(folder)
    assert files(tmp_path) == before


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_folder_as_version_0_2_wrote_it_is_replaced(end, res, tmp_path):
    written = {
        "summary.txt": "Constrained principal component analysis\n" + "=" * 80 + "\nRows: 27\n",
        "extra.csv": "\ufeff,a\n0,1\n",
        "contents.txt": "contents.txt\nextra.csv\nsummary.txt\n",
        "desktop.ini": "icon",
    }
    for name, text in written.items():
        (tmp_path / name).write_text(text, "utf-8", newline=end)
    res.export(tmp_path)
    assert (tmp_path / "anova.csv").exists() and not (tmp_path / "extra.csv").exists()
    assert (tmp_path / "desktop.ini").read_text() == "icon"


@pytest.mark.parametrize("failing", [0, 2, -3, -1])
def test_a_failure_among_the_moves_is_undone(failing, res, tmp_path, monkeypatch):
    folder = cpca("distance ~ 1", datasets.load("growth")).fit().export(tmp_path / "out")
    count = len(os.listdir(folder)) + len(os.listdir(res.export(tmp_path / "other")))
    before = files(tmp_path)
    turns = iter(range(1000))
    move = os.replace

    def failing_once(source, destination):
        if next(turns) == failing % count:
            raise PermissionError("open in another program")
        move(source, destination)

    monkeypatch.setattr(os, "replace", failing_once)
    with pytest.raises(CPCAError, match="another program"):
        res.export(folder)
    assert files(tmp_path) == before and sorted(os.listdir(tmp_path)) == ["other", "out"]


@posix
@pytest.mark.parametrize("name", ["out.html", "out.xlsx", "out", "out/anova.csv"])
def test_permissions_are_kept_and_respected(name, res, tmp_path):
    target = res.export(tmp_path / Path(name).parts[0])
    path = tmp_path / name
    path.chmod(0o710)
    res.export(target)
    assert stat.S_IMODE(path.stat().st_mode) == 0o710
    path.chmod(0o500)
    before = files(tmp_path)
    with pytest.raises(CPCAError, match="write-protected"):
        res.export(target, more=res.anova())
    assert files(tmp_path) == before
    path.chmod(0o700)
    res.export(target)


def test_any_name_becomes_a_worksheet(res, tmp_path):
    tables = {name: pd.DataFrame({"mark": [k]}) for k, name in enumerate(NAMES)}
    book = openpyxl.load_workbook(res.export(tmp_path / "out.xlsx", **tables))
    marks = {sheet["B2"].value: sheet.title for sheet in book if sheet["B1"].value == "mark"}
    assert sorted(marks) == list(range(len(NAMES)))
    assert [marks[k] for k in range(3)] == ["sex_age1", "sex_age", "sex_age2"]
    for title in book.sheetnames:
        assert 0 < len(title.encode("utf-16-le")) <= 62 and not set(title) & set("[]:*?/\\\n")
        assert title == title.strip("'") and title.lower() != "history"
    lines = [cell.value for cell in book["summary"]["A"]]
    assert "The table 'sex:age' is saved as 'sex_age1'." in lines


def test_any_name_becomes_a_file(res, tmp_path):
    tables = {name: pd.DataFrame({"mark": [k]}) for k, name in enumerate(NAMES)}
    folder = res.export(tmp_path / "out", **tables)
    saved = [pd.read_csv(path) for path in folder.glob("*.csv")]
    assert sorted(t["mark"][0] for t in saved if "mark" in t) == list(range(len(NAMES)))
    names = [name.lower() for name in os.listdir(folder)]
    assert len(set(names)) == len(names) and not set("".join(names)) & set('<>:"/\\|?*\n')
    assert not {name.split(".")[0] for name in names} & {"con", "nul"}
    assert os.listdir(res.export(folder).parent) == ["out"]


def test_missing_cells_are_empty(res, tmp_path):
    table = pd.DataFrame(
        {
            "whole": pd.array([1, None], "Int64"),
            "real": pd.array([1.5, None], "Float64"),
            "truth": pd.array([True, None], "boolean"),
            "text": pd.array(["a", None], "string"),
            "level": pd.Categorical(["a", None]),
            "thing": np.array(["a", None], object),
            "day": pd.to_datetime(["2020-01-01", None]),
            "time": pd.to_timedelta(["1h", None]),
        },
        pd.Index(["first", None], object),
    )
    rows = list(openpyxl.load_workbook(res.export(tmp_path / "t.xlsx", t=table))["t"].values)
    assert rows[1][:5] == ("first", 1, 1.5, True, "a")
    assert not any(cell is not None for row in rows[2:] for cell in row)
    page = res.export(tmp_path / "t.html", t=table).read_text("utf-8")
    assert page.rpartition("<tr>")[2].count("<td></td>") == 9
    lines = (res.export(tmp_path / "t", t=table) / "t.csv").read_text("utf-8").splitlines()
    assert lines[2] == "," * 8
