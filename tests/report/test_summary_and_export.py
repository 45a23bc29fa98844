"""Summaries and export."""

import csv
import re
from html.parser import HTMLParser

import openpyxl
import pandas as pd
import pytest
from support import close

import cpca as cp
from cpca import CPCAError, cpca
from cpca.report import export

NASTY = ["=1+1", "<b>x</b>", "a & b_c", "$5% $", "\\input{x}~^"]


@pytest.fixture
def nasty(df):
    data = df.rename(columns=dict(zip([f"y{k}" for k in range(1, 6)], NASTY, strict=True)))
    data["y <i>"] = df.g.map(dict(zip("abc", NASTY, strict=False)))
    return data


def everything(data):
    left = " + ".join(f"`{name}`" for name in NASTY)
    counts = data.assign(**{name: (data[name] > 3) + 1 for name in NASTY})
    columns = pd.DataFrame({"a": list("uuuvv"), "b": list("vwzwz")})
    return [
        cpca(f"{left} ~ `y <i>` | trend(1)", data),
        cp.ca(f"{left} ~ `y <i>`", counts),
        cp.mca(f"{left} ~ Condition(`y <i>`)", counts),
        cp.gmanova(f"{left} ~ `y <i>` | trend(1)", data),
        cp.preference(f"{left} ~ `y <i>` | pairs(a, b)", data, columns),
        cp.cancorr(f"{left} ~ `y <i>` + x", data),
        cp.pls(f"{left} ~ `y <i>` + x", data),
        cp.latent(f"{left} ~ `y <i>` + x", data),
        cp.pls_path("Y ~ X", {"Y": left, "X": "x + z"}, data),
    ]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("number", range(9))
def test_labels_stay_text_everywhere(number, nasty, tmp_path):
    model = everything(nasty)[number]
    res = model.fit()
    shown = [model, res] + ([res.part(), res.components(2)] if hasattr(res, "part") else [])
    for thing in shown:
        assert max(map(len, repr(thing).splitlines())) <= 80
        assert not Page(thing._repr_html_()).tags & {"b", "i"}
        assert "#" not in re.search("<style>.*</style>", thing._repr_html_(), re.S)[0]  # no colours
    assert all(label in Page(res._repr_html_()).text for label in NASTY)
    latex = res.summary().as_latex()
    assert r"a \& b\_c" in latex and r"\$5\% \$" in latex and r"\input" not in latex
    book = openpyxl.load_workbook(res.export(tmp_path / "out.xlsx"))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert any("=1+1" in str(cell.value) for cell in cells) and all(
        c.data_type != "f" for c in cells
    )
    assert not Page(res.export(tmp_path / "out.html").read_text("utf-8")).tags & {"b", "i"}
    for file in res.export(tmp_path / "out").glob("*.csv"):
        assert not any(
            c.startswith("=")
            for row in csv.reader(file.read_text("utf-8-sig").splitlines())
            for c in row
        )


def test_labels_stay_text_in_plots(nasty):
    res = everything(nasty)[0].fit()
    for ax in (res.components(2).plot(color="y <i>"), res.components(2).plot(kind="loadings")):
        ax.figure.canvas.draw()
        assert r"\$5% \$" in [text.get_text() for text in [*ax.texts, *ax.get_yticklabels()]]


def test_the_summary_has_the_layout_of_table_2(growth):
    summary = cpca("distance ~ sex | trend(1)", growth).fit().summary(full=True)
    text = " ".join(str(summary).split())
    assert "sex, inside trend(1) 152.579 22.4" in text
    assert (
        "SS 437.082 378.641 58.441 437.082 % of total 64.2 55.6 8.6 64.2 % of part 100.0 86.6 13.4"
        in text
    )
    assert {type(table).__name__ for table in summary.tables} == {"SimpleTable"}


def test_the_summary_speaks_of_the_users_terms(dune, growth):
    def words(res, **options):
        return " ".join(str(res.summary(**options)).split())

    text = words(cpca("species ~ A1 + Management", dune).fit(), typ=2)
    assert "(type 2)" in text and "A1 1 " in text and "Intercept" not in text
    text = words(cpca("distance ~ sex | trend(1)", growth).fit())
    assert "sex:linear 12.114 1.8 5.119 1 25 0.0326" in text
    assert words(cp.ca("species ~ A1", dune).fit()).startswith("Constrained (canonical) corr")
    assert words(cpca("species ~ 1", dune).fit()).startswith("Principal")
    thirds = cpca("species ~ C(dose)", dune.assign(dose=dune.index % 3 * 0.1 + 0.1)).fit()
    assert "C(dose)[T.0.3]" in words(thirds.components(1))
    assert "C(dose)[T.0.30000000000000004]" in thirds.params.index


def test_long_labels_and_huge_numbers_fit_80_columns(df):
    name = "a_very_long_name_" * 8
    data = df.assign(**{name: df.x, name + "2": df.z}, y1=df.y1 * 1e15)
    res = cpca(f"y ~ {name} * {name}2 | {name}", data, pd.DataFrame({name: range(5)})).fit()
    assert (
        max(len(line) for thing in (res, res.components()) for line in repr(thing).splitlines())
        <= 80
    )


@pytest.mark.parametrize("name", ["out.xlsx", "out.html", "out"])
def test_an_export_is_whole_or_absent(name, df, tmp_path, monkeypatch):
    res = cpca("y ~ g", df).fit()
    target = res.export(tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def fail(path, *_):
        path.write_text("half")
        raise OSError("No space left on device")

    for writer in ("_workbook", "_report", "_folder"):
        monkeypatch.setattr(export, writer, fail)
    with pytest.raises(CPCAError, match="No space"):
        res.export(target)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_folder_is_replaced_only_if_it_is_an_export(df, tmp_path):
    res = cpca("y ~ g", df).fit()
    folder = res.export(tmp_path / "out", extra=res.vif())
    assert not (res.export(folder) / "extra.csv").exists()
    close(pd.read_csv(folder / "anova.csv", index_col=[0, 1]), res.anova(), 1e-14)
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(CPCAError, match="notes.txt"):
        res.export(folder)


def test_a_file_browsers_leavings_do_not_block_an_export(df, tmp_path):
    res = cpca("y ~ g", df).fit()
    (res.export(tmp_path / "out") / ".DS_Store").touch()
    assert (res.export(tmp_path / "out") / "anova.csv").exists()
