"""Files as people save them give the clean file's table, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import same_fit

from cpca import CPCAError, CPCAWarning, cpca, read_table

CLEAN = "site,höhe,y1,y2\nnörd,1.5,10,0.25\nsüd,2.25,,1.5\nnörd,3.5,1200,-4.0\nsüd,4.0,7,2.5\n"
TABLE = pd.DataFrame(
    {
        "site": ["nörd", "süd"] * 2,
        "höhe": [1.5, 2.25, 3.5, 4],
        "y1": [10, np.nan, 1200, 7],
        "y2": [0.25, 1.5, -4, 2.5],
    }
)
LINES = CLEAN.splitlines()
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


RESAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "continental": CONTINENTAL,
    "thousands": CONTINENTAL.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200", '"1,200"'),
    "declared": "sep=;\n" + CONTINENTAL,
    "whitespace": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "title": "Survey of 2024\n\n" + CLEAN,
    "title with a comma": "Survey, spring 2024\n" + CLEAN,
    "padded title": "Survey,,,\n,,,\n" + CLEAN,
    "empty rows": "\n" + "\n,,,\n".join(LINES) + "\n\n,,,\n",
    "empty columns": "\n".join("," + line.replace(",", ",,", 1) + ",," for line in LINES),
    "padding": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "quotes": "\n".join('"' + line.replace(",", '", "') + '"' for line in LINES),
    "unicode minus": CLEAN.replace("-4", "−4"),
    "write.csv": "\n".join(f'"{k or ""}",{line}' for k, line in enumerate(LINES)),
    "write.table": "\n".join(
        f'"{k}" ' * (k > 0) + line.replace(",,", ",NA,").replace(",", " ")
        for k, line in enumerate(LINES)
    ),
    **{
        f"missing {m}": CLEAN.replace(",,", f",{m},")
        for m in ("NA", "n/a", "#N/A", ".", "-", "NULL", "NaN")
    },
}


@pytest.mark.parametrize("name", RESAVED)
def test_resaved_files_give_the_same_table(name, read):
    labels = [1, 2, 3, 4] if name.startswith("write.") else TABLE.index
    pd.testing.assert_frame_equal(read(RESAVED[name]), TABLE.set_axis(labels))


def test_code_pages_are_read_and_named(read):
    with pytest.warns(CPCAWarning, match="cp1252.*'höhe'.*encoding="):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), TABLE)
    russian = "город,вес\nМосква,1\nНовосибирск,2\nВладивосток,3\n"
    with pytest.warns(CPCAWarning, match="cp1251"):
        assert read(russian.encode("cp1251")).iloc[0, 0] == "Москва"
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250").iloc[0, 0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ('a,b\nx,"1,234"\ny,"2,500"\n', "'b', '1,234'.*decimal=", {"decimal": ","}, [1.234, 2.5]),
        ('a,b\nx,"1,234"\ny,"2,500"\n', "decimal=", {"decimal": "."}, [1234, 2500]),
        ("a;b\nx;1.234\ny;2.500\n", "decimal=", {"decimal": ","}, [1234, 2500]),
        (
            "a,b\n1,Male\n2,male\n3,Male\n",
            "'Male' and 'male'.*case=",
            {"case": "merge"},
            ["Male"] * 3,
        ),
        ("a,b\n1,AA\n2,Aa\n", "case=", {"case": "keep"}, ["AA", "Aa"]),
        ("b,b\n1,2\n", "repeats 'b'.*duplicates=", {"duplicates": "rename"}, [2]),
        ("x,1.5\ny,2.5\nx,3.5\n", "header=False", {"header": False}, [1.5, 2.5, 3.5]),
    ],
)
def test_an_ambiguous_file_names_the_argument_that_settles_it(
    content, message, options, expected, read
):
    with pytest.raises(CPCAError, match=message):
        read(content)
    assert read(content, **options).iloc[:, 1].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no data"),
        (CLEAN + "süd,1\n", "Line 6 has 2 cells"),
        (CLEAN + "süd,1,2,3,4\n", "Line 6 has 5 cells"),
        (CLEAN + CLEAN, "Line 6 repeats the header"),
        (CLEAN + 'süd,"1,2,3\n', "unbalanced quote"),
        (CLEAN.encode() + b"s\xfcd,1,2,3\n", "Line 6 is not valid UTF-8"),
        (bytes(range(256)), "not a text table"),
    ],
)
@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
def test_a_broken_file_is_refused_with_its_cause(content, message, read):
    with pytest.raises(CPCAError, match=message):
        read(content)


def test_a_group_called_na_can_be_kept(read):
    content = "region,y\nNA,1\nEU,NA\nNone,3\nnone of these,-99\n"
    with pytest.warns(CPCAWarning, match=r"'region'.*keep=\['NA', 'None'\]"):
        assert read(content)["region"].isna().sum() == 2
    kept = read(content.replace("EU,NA", "EU,"), keep=["NA", "None"], na_values=[-99])
    assert kept["region"].tolist()[:3] == ["NA", "EU", "None"]
    assert kept["y"].isna().tolist() == [False, True, False, True]
    with pytest.warns(CPCAWarning, match="'y' holds numbers"):
        assert read(content, keep=["NA", "None"])["y"].dtype == float
    assert read("a,dose\nx,1\ny,None\n", keep={"dose": ["None"]})["dose"].tolist() == ["1", "None"]


def test_row_names_codes_and_formulas_stay_what_they_are(read):
    table = read('"","code","note"\n"NA",007,=1+1\n"b",7,__import__("os")\n')
    assert table.index.tolist() == ["NA", "b"]
    assert table["code"].tolist() == ["007", "7"] and table["note"].iloc[0] == "=1+1"


def test_excel_with_a_title_merged_cells_and_several_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as writer:
        TABLE.to_excel(writer, sheet_name="data", index=False, startrow=2, startcol=1)
        pd.DataFrame(["Notes", "on the survey"]).to_excel(writer, index=False, header=False)
        writer.sheets["data"]["B1"] = "Survey"
        writer.sheets["data"]["C4"] = " 1,5 "
    pd.testing.assert_frame_equal(read_table(path), TABLE)
    with pd.ExcelWriter(path) as writer:
        TABLE.to_excel(writer, sheet_name="raw", index=False)
        TABLE.sort_values("site").to_excel(writer, sheet_name="merged", index=False)
        writer.sheets["merged"].merge_cells("A2:A3")
        writer.sheets["raw"]["B2"] = "=1+1"
    with pytest.raises(CPCAError, match="'raw', 'merged'.*sheet="):
        read_table(path)
    assert read_table(path, sheet="merged")["site"].tolist() == ["nörd", "nörd", "süd", "süd"]
    with pytest.warns(CPCAWarning, match="B2 has no stored value"):
        read_table(path, sheet=0)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_value_labels_and_user_missing_codes(suffix, tmp_path):
    frame = pd.DataFrame({"group": [2, 1, 2, 1], "score": [1.0, 5, 99, 3]})
    labels = {"group": {1: "treated", 2: "control"}, "score": {1: "low", 5: "high"}}
    path = str(tmp_path / f"survey.{suffix}")
    if suffix == "sav":
        pyreadstat.write_sav(
            frame, path, variable_value_labels=labels, missing_ranges={"score": [99]}
        )
    else:
        pyreadstat.write_dta(frame.replace(99, np.nan), path, variable_value_labels=labels)
    table = read_table(path)
    assert list(table["group"].cat.categories) == ["treated", "control"]
    assert table["group"].tolist() == ["control", "treated"] * 2
    np.testing.assert_array_equal(table["score"], [1, 5, np.nan, 3])
    assert read_table(path, value_labels=False)["group"].tolist() == [2, 1, 2, 1]


def test_paths_serve_as_data_and_columns(df, tmp_path):
    columns = pd.DataFrame({"t": [1, 2, 4, 8, 9]}, [f"y{k}" for k in range(1, 6)])
    df.to_parquet(tmp_path / "data.parquet")
    columns.iloc[::-1].to_csv(tmp_path / "columns.csv")
    res = cpca("y ~ g | t", tmp_path / "data.parquet", str(tmp_path / "columns.csv")).fit()
    same_fit(res, cpca("y ~ g | t", df, columns).fit())
    with pytest.raises(CPCAError, match="no file"):
        cpca("y ~ g", tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("plot,y\n1.1,3\n1.10,4\n", r"'1.1' and '1.10'.*text=\['plot'\]"),
        ("id,y1,y2\n1,3,2,5\n2,4,5,1\n", "taken as row labels"),
        ("site,a,b\nx,1,2\ny,3,4\nz,5,1\nSumme,9,7\n", "Line 5 looks like a total"),
        ("site,a,b\nx,1,2\ny,3,4\nMean,2,3\nSD,1.4,1.4\n", "Line 4 looks like a total"),
    ],
)
def test_a_doubtful_reading_comes_with_a_warning(content, message, read):
    with pytest.warns(CPCAWarning, match=message):
        read(content)


def test_options_by_column_and_for_typed_files(read, tmp_path):
    assert read("plot,y\n1.1,3\n1.10,4\n", text="plot")["plot"].tolist() == ["1.1", "1.10"]
    assert read("age,y\n99,99\n20,1\n", na_values={"y": [99]}).iloc[0].isna().tolist() == [
        False,
        True,
    ]
    with pytest.raises(CPCAError, match="na_values= names 'z'"):
        read("age,y\n99,99\n", na_values={"z": [99]})
    with pytest.raises(CPCAError, match="'pH', '7.234'"):
        read("pH;y\n7.234;2,5\n6.500;3\n")
    pyreadstat.write_sav(pd.DataFrame({"age": [20, 999.0]}), str(tmp_path / "s.sav"))
    assert read_table(tmp_path / "s.sav", na_values=[999])["age"].isna().tolist() == [False, True]
