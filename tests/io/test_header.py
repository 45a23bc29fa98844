"""Which lines are names, which are data, and what labels the rows."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import same_fit

from cpca import CPCAError, CPCAWarning, cpca, read_table

BODY = "".join(
    f"s{k},{'ab'[k % 2]},{5 * k % 9},{k * k % 7},{9 - k},{k**3 % 11}\n" for k in range(1, 9)
)
CELLS = [("easy", 1), ("easy", 2), ("hard", 1), ("hard", 2)]


def test_row_labels_from_one_are_kept(read):
    counts = read(",a,b\n1,10,1\n2,20,2\n3,30,3\n4,40,4\n5,50,7\n")
    visited = read(",depth\n1,0.5\n3,0.7\n4,0.9\n")
    assert counts.loc[visited.index, "a"].tolist() == [10, 30, 40]
    assert isinstance(read(",a\n0,5\n1,3\n").index, pd.RangeIndex)
    design = pd.DataFrame({"x": [1.0, 4, 2, 8, 5]})
    with pytest.warns(CPCAWarning, match=r"matched in order.*table.index \+= 1"):
        in_order = cpca("Y ~ x", design, context={"Y": counts}).fit()
    by_position = cpca("Y ~ x", design, context={"Y": counts.to_numpy()}).fit()
    np.testing.assert_allclose(in_order.params, by_position.params)
    design.index += 1
    labelled = cpca("Y ~ x", design, context={"Y": counts}).fit()
    np.testing.assert_allclose(labelled.params, by_position.params)


@pytest.mark.parametrize(
    ("content", "names", "labels"),
    [
        ('"g" "y"\n"s1" "a" NA\n"s2" "b" 1\n"s3" "a" 3\n', ["g", "y"], ["s1", "s2", "s3"]),
        ('"height"\n"north"\t120\n"south"\t340\n', ["height"], ["north", "south"]),
        ('"g"\n"1" "a"\n"2" "b"\n', ["g"], [1, 2]),
        (",g\nnorth,a\nsouth,b\n", ["g"], ["north", "south"]),
        ("body mass\n1.5\n2.5\n", ["body mass"], [0, 1]),
        ("g,y,z\na,,\nb,1,2\nc,3,5\n", ["g", "y", "z"], [0, 1, 2]),
        (
            "# made by a tool\n#OTU ID\ts1\ts2\no1\t1\t0\no2\t4\t2\n",
            ["#OTU ID", "s1", "s2"],
            [0, 1],
        ),
        ("Device,X1\nRate,50\nBy,lab\nOn,bench\nt,a,b\n1,5,2\n2,4,7\n", ["t", "a", "b"], [0, 1]),
        ("Device,X1,\nRate,50,\n,,\nt,a,b\n1,5,2\n2,4,7\n", ["t", "a", "b"], [0, 1]),
        ('"","1.5","2.5"\n"a",0,1\n"b",3,0\n', ["1.5", "2.5"], ["a", "b"]),
        (
            ",a,b\npH,7,6\nCa,3,2\nTotal N,4,9\nTotal P,2,2\n",
            ["a", "b"],
            ["pH", "Ca", "Total N", "Total P"],
        ),
        ("site,2019,2020\nx,3,1\ny,2,5\n", ["site", "2019", "2020"], [0, 1]),
        ("8,10,12\n21,20,26\n23,25,24\n", ["8", "10", "12"], [0, 1]),
        ("id\tph\n#q2:types\tnumeric\ns1\t7\ns2\t6\n", ["id", "ph"], [0, 1]),
    ],
)
def test_the_header_is_found(content, names, labels, read):
    table = read(content)
    assert list(table.columns) == names and table.index.tolist() == labels


def test_qualtrics_descriptions_are_no_respondents(read):
    ids = '"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"'
    table = read(f'Q1,Q2\n"How happy\nare you?",How calm?\n{ids}\n1,2\n3,4\n5,1\n')
    assert table.to_dict("list") == {"Q1": [1, 3, 5], "Q2": [2, 4, 1]}


def test_a_line_of_units_is_left_out_and_named(read):
    content = "site,mass,height\n,kg,cm\na,1,20\nb,3,70\nc,4,10\n"
    with pytest.warns(CPCAWarning, match=r"Line 2.*'kg'.*skiprows=\[1\].*header=\[0, 1\]"):
        assert read(content)["mass"].tolist() == [1, 3, 4]
    assert read(content, skiprows=[1])["mass"].tolist() == [1, 3, 4]
    assert read(content.replace("kg,cm", "<1,<5"))["mass"].tolist() == ["<1", "1", "3", "4"]


@pytest.mark.parametrize(
    "content",
    ["0 5 1\n3 0 2\n1 4 2\n2 1 7\n", "s1,3,5\ns2,2,7\ns3,9,1\ns4,1,1\n", "a,x\nb,y\na,y\nb,x\n"],
)
def test_a_file_without_names_does_not_lose_a_row_in_silence(content, read):
    with pytest.warns(CPCAWarning, match="looks like data.*header=False"):
        read(content)
    assert len(read(content, header=False)) == 4 and len(read(content, header=0)) == 3


@pytest.mark.parametrize(
    "head",
    [
        "id,g,easy,,hard,\n,,1,2,1,2\n",
        "id,g,easy,easy,hard,hard\n,,1,2,1,2\n",
        ",,easy,,hard,\nid,g,1,2,1,2\n",
        "Study 1\n\nid,g,easy,easy,hard,hard\nid,g,1,2,1,2\n",
    ],
)
def test_two_lines_of_names_are_the_column_design(head, read):
    table = read(head + BODY)
    assert table.columns.tolist() == [("id", ""), ("g", ""), *CELLS]
    flat = read("id,g,y1,y2,y3,y4\n" + BODY)
    columns = pd.DataFrame(CELLS, columns=["level_0", "level_1"])
    res = cpca(". - id ~ g | level_0 * level_1", table).fit()
    expected = cpca("y ~ g | level_0 * level_1", flat, columns).fit()
    pd.testing.assert_frame_equal(res.params, expected.params)


def test_merged_cells_and_what_pandas_writes(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [["id", "g", "easy", None, "hard"], [None, None, 1, 2, 1, 2]]:
        book.active.append(row)
    for k in range(1, 7):
        book.active.append([k, "ab"[k % 2], 5 + k, 7, 9 - k, k * k])
    for cells in ("A1:A2", "B1:B2", "C1:D1", "E1:F1"):
        book.active.merge_cells(cells)
    book.save(tmp_path / "merged.xlsx")
    table = read_table(tmp_path / "merged.xlsx")
    assert table.columns.tolist() == [("id", ""), ("g", ""), *CELLS] and len(table) == 6
    columns = pd.MultiIndex.from_tuples(CELLS, names=["task", "time"])
    frame = pd.DataFrame(
        np.arange(12).reshape(3, 4) ** 2 / 8 + 0.3, pd.Index([*"abc"], name="id"), columns
    )
    frame.to_excel(tmp_path / "pandas.xlsx")
    written = frame.to_csv()
    for table in (
        read(written),
        read(written, header=[0, 1]),
        read_table(tmp_path / "pandas.xlsx"),
    ):
        pd.testing.assert_frame_equal(table, frame, check_column_type=False)


def test_skipped_lines_count_as_in_pandas(read, tmp_path):
    content = "one\ntwo,2\nx,y\na,b\n1,2\n3,9\n5,6\n"
    for options in ({"skiprows": 3}, {"skiprows": 2, "header": 1}, {"skiprows": [0, 1, 2, 5]}):
        table = read(content, **options)
        pd.testing.assert_frame_equal(table, pd.read_csv(tmp_path / "table.csv", **options))
    assert read('5" disk, "old\na,b\n1,2\n', skiprows=1).to_dict("list") == {"a": [1], "b": [2]}
    with pytest.raises(CPCAError, match="skiprows= takes lines"):
        read(content, skiprows=-1)


def test_taxa_as_rows(read):
    content = "#OTU ID\ts1\ts2\ts3\ttaxonomy\no1\t1\t0\t5\tk__A; p__B\no2\t4\t2\t0\tk__A; p__C\n"
    expected = pd.DataFrame({"o1": [1, 0, 5], "o2": [4, 2, 0]}, ["s1", "s2", "s3"])
    with pytest.warns(CPCAWarning, match="'taxonomy' holds no numbers"):
        pd.testing.assert_frame_equal(read(content, transpose=True), expected)
    mixed = read("id;s1;s2;s3\ngroup;a;b;a\ngene;1,5;2;0,25\n", transpose=True)
    assert mixed.to_dict("list") == {"group": [*"aba"], "gene": [1.5, 2, 0.25]}
    with pytest.raises(CPCAError, match="column 'gene' repeats 'x'"):
        read("gene,s1,s2\nx,1,2\nx,3,4\n", transpose=True)


@pytest.mark.parametrize("numbered", [False, True])
def test_a_columns_table_with_a_slip_is_refused(numbered):
    data = pd.DataFrame([[1, 2, 4], [2, 4, 5], [0, 3, 7], [1, 1, 6]], columns=["t1", "t2", "t3"])

    def fit(names):
        table = pd.DataFrame({"response": names, "week": [3, 2, 1]})
        return cpca("t ~ 1 | week", data, table.set_axis([1, 2, 3]) if numbered else table).fit()

    assert fit(["t3", "t2", "t1"]).params.loc["Intercept", "week"] == pytest.approx(2.25)
    same_fit(fit(["late", "mid", "early"]), fit(["T1", "T2", "T3"]))
    for names in (
        ["t3", "t2", "T1"],
        ["t3", "t2", "t2"],
        ["T_03", "T_02", "T_01"],
        ["t3", "b", "a"],
    ):
        with pytest.raises(CPCAError, match="'response' seems to list the responses.*lacks"):
            fit(names)


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        ("#SampleID\tTreat\n#A comment\nPC.1\tCtl\nPC.2\tFast\n", ["#SampleID", "Treat"], 2),
        (
            "id,week,,,\n,1,2,3,4\na,3,4,6,1\nb,2,5,7,2\n",
            [("id", ""), *[("week", k) for k in (1, 2, 3, 4)]],
            2,
        ),
        ("id,1,2,4,8\na,5,3,6,2\nb,1,7,2,2\n", ["id", "1", "2", "4", "8"], 2),
        ("Instrument,X200\n\ntime,od\n1,0.2\n2,0.4\n3,0.5\n", ["time", "od"], 3),
        ("Gain,100\nTemp,37\n\ntime,od\n1,0.2\n2,0.4\n3,0.5\n", ["time", "od"], 3),
        (
            ",A,A,B,B\n,1,2,1,2\na,,,,\nb,2,5,7,7\nc,4,4,5,9\n",
            [("A", 1), ("A", 2), ("B", 1), ("B", 2)],
            3,
        ),
    ],
)
def test_unusual_tops_lose_no_name_and_no_row(content, names, rows, read):
    table = read(content)
    assert table.columns.tolist() == names and len(table) == rows


@pytest.mark.parametrize(
    ("content", "transpose", "message"),
    [
        (
            "id,,pre,,,post,\n,1,2,3,1,2,3\na,3,4,6,9,1,1\nb,2,5,7,7,2,3\n",
            False,
            "no name above it",
        ),
        ("id,y1,,\na,1,2,3\nb,3,1,2\nc,5,4,4\nd,2,2,1\n", False, "looks like data"),
        (",3.1,4.5\n2.2,1.1,3.3\n4.1,2.5,1.7\n", False, "looks like data"),
        ("id,g,weight\n,,kg\n1,a,3.2\n2,b,4\n3,a,1\n", False, "units"),
        (
            "id,Q1,Q2\nR,Are you well?,And calm too?\nx,yes,no\ny,no,no\nz,no,yes\n",
            False,
            "descriptions",
        ),
        ("Gain,100\nTemp,37\ntime,od\n1,0.2\n2,0.4\n3,0.5\n4,0.9\n", False, "skiprows=2"),
        ("id,g,y\nL1,a,1\n#L2,b,9\nL3,b,4\n", False, "Line 3 starts with #"),
        ("taxon,s1,s2,Total\na,1,2,3\nb,3,5,8\n", True, "'Total' looks like a total"),
        ("s1,s2,s3\n1,2,3\n3,5,1\n4,1,1\n", True, "index_col=False"),
    ],
)
def test_a_doubtful_layout_is_named(content, transpose, message, read):
    with pytest.raises((CPCAError, CPCAWarning), match=message):
        read(content, transpose=transpose)


def test_responses_named_by_years_are_found_in_the_columns_table(read):
    data = read("g,2001,2002,2003\na,1,3,6\na,2,5,7\nb,1,2,2\nb,3,3,5\n")
    years = pd.DataFrame({"year": [2003, 2002, 2001], "t": [9, 2, 1]})
    same_fit(cpca(". ~ g | t", data, years).fit(), cpca(". ~ g | t", data, {"t": [1, 2, 9]}).fit())
    with pytest.raises(CPCAError, match="'year' seems to list the responses.*'2020'"):
        cpca(". ~ g | t", data, years.replace(2002, 2020))
