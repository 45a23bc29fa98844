"""The command."""

import io
import os
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

from cpca import ca, cli, cpca, datasets
from cpca.cli import main


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("growth", "growth_long", "dune", "obrien_kaiser", "obrien_kaiser_columns"):
        datasets.load(name).to_csv(f"{name}.csv")
    return tmp_path


def test_the_command_prints_the_summary(files, growth):
    command = [sys.executable, "-m", "cpca", "distance ~ sex | trend(1)", "growth.csv"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert run.stdout == f"{cpca('distance ~ sex | trend(1)', growth).fit().summary()}\n"


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["distance ~ sex | age", "growth_long.csv", "--subject", "subject"], "140.465"),
        (
            ["distance ~ sex", "growth.csv", "--scale", "--permutations", "99", "--seed", "1"],
            "Freedman-Lane",
        ),
        (["species ~ A1", "dune.csv", "--method", "ca", "--out", "r.xlsx"], "2.1153"),
        (
            [
                ". - subject ~ treatment * gender | phase",
                "obrien_kaiser.csv",
                "--columns",
                "obrien_kaiser_columns.csv",
            ],
            "167.500",
        ),
    ],
)
def test_the_commands_options(arguments, expected, files, capsys):
    assert main(arguments) == 0
    assert expected in capsys.readouterr().out
    assert (files / "r.xlsx").exists() == ("--out" in arguments)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["distance ~ sx", "growth.csv"], "Did you mean 'sex'"),
        (["distance ~ sex", "absent.csv"], "no file"),
        (["distance ~ (sex", "growth.csv"], "closing )"),
        (["distance ~ sex"], "required"),
        (["distance ~ sex", "growth.csv", "--permutations", "0"], "at least 1"),
        (["distance ~ sex", "growth.csv", "--method", "ca", "--scale"], "--scale does not go"),
        (["distance ~ sex", "growth.csv", "--out", "nowhere/r.xlsx"], "does not exist"),
        (["distance ~ sex", "growth.csv", "--out", "growth.csv"], "Cannot write"),
        (["a ~ b", "twice.csv"], "--duplicates 'rename'"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(arguments, expected, files, capsys):
    (files / "twice.csv").write_text("a,a\n1,2\n")
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert out == "" and len(err.splitlines()) == 1 and expected in err


SMALL = "g,y1,y2\na,1,2\nb,2,5\na,4,3\nb,3,9\na,6,1\nb,5,5\n"


def tables_of(text):
    """The summary without the line that gives the formula."""
    return [line for line in str(text).splitlines() if not line.startswith("Formula")]


@pytest.mark.parametrize("formula", ["species ~ A1", ". ~ A1", ". ~ ."])
@pytest.mark.parametrize("labelled", ["unnamed", "named", "one of each", "sheets"])
def test_responses_and_design_in_two_places(formula, labelled, files, capsys):
    dune = datasets.load("dune").set_axis([f"s{k}" for k in range(20)])
    species, design = dune.filter(like="species"), dune[["A1"]].iloc[::-1]
    species.to_csv("y.csv", index_label="site" if labelled == "named" else None)
    design.to_csv("x.csv", index_label=None if labelled == "unnamed" else "site")
    arguments = ["y.csv", "--design", "x.csv"]
    if labelled == "sheets":
        with pd.ExcelWriter("both.xlsx") as writer:
            species.to_excel(writer, sheet_name="y")
            design.to_excel(writer, sheet_name="x")
        arguments = ["both.xlsx", "--sheet", "0", "--design-sheet", "x"]
    assert main([formula, *arguments, "--method", "ca"]) == 0
    out, err = capsys.readouterr()
    assert (
        tables_of(out) == tables_of(ca("species ~ A1", dune, context={}).fit().summary())
        and not err
    )


def test_two_files_without_common_labels(files, capsys):
    (files / "y.csv").write_text("y1,y2\n1,2\n2,5\n4,3\n3,9\n")
    (files / "x.csv").write_text("x\n1\n5\n2\n3\n")
    assert main(["y ~ x", "y.csv", "--design", "x.csv"]) == 0
    assert "matched by position" in capsys.readouterr().err
    (files / "a.csv").write_text(",id,y1,y2\n1,p,1,2\n2,q,2,5\n3,r,4,3\n4,s,3,9\n")
    (files / "b.csv").write_text(",id,x\n1,s,3\n2,r,2\n3,q,5\n4,p,1\n")
    assert main(["y ~ x", "y.csv", "--design", "x.csv"]) == 0
    expected = capsys.readouterr().out
    for flags in ([], ["--index-col", "id", "--design-index-col", "id"]):
        assert main(["y ~ x", "a.csv", "--design", "b.csv", *flags]) == 0
        assert capsys.readouterr() == (expected, "")
    (files / "x.csv").write_text(",x\nd,1\nc,5\nb,2\na,3\n")
    assert main(["y ~ x", "y.csv", "--design", "x.csv"]) == 2
    assert "--design-index-col" in capsys.readouterr().err


def test_columns_from_another_sheet_and_positions(files, capsys):
    data = pd.DataFrame({"id": [*"abc"], "t1": [1, 2, 0], "t2": [2, 4, 3], "t3": [4, 5, 7]})
    columns = pd.DataFrame({"response": ["t3", "t2", "t1"], "week": [3, 2, 1]})
    with pd.ExcelWriter("t.xlsx") as writer:
        data.to_excel(writer, sheet_name="data", index=False)
        columns.to_excel(writer, sheet_name="cols", index=False)
    start = [". ~ 1 | week", "t.xlsx", "--sheet", "0", "--index-col", "0"]
    assert main([*start, "--columns", "t.xlsx"]) == 2
    assert "Choose one with --columns-sheet." in capsys.readouterr().err
    assert main([*start, "--columns-sheet", "cols"]) == 0
    expected = cpca("t ~ 1 | week", data, columns).fit().summary()
    assert tables_of(capsys.readouterr().out) == tables_of(expected)


@pytest.mark.parametrize(
    ("content", "flags", "remedy"),
    [
        ("g,y1,y2\nNA,1,2\n-,2,3\nEU,3,1\nEU,4,9\nb,1,1\n", [], "--keep 'NA' --keep='-'"),
        (SMALL + "Mean,3.5,4.17\n", [], "--skiprows 7,"),
        ("g,y1,y2\n1.1,1,2\n1.10,2,3\n1.1,4,4\n1.10,3,1\n", [], "--text 'g'"),
        (
            "g,y1,y2\n1,1,2\nNone,2,3\n1,4,4\nNone,3,1\n2,1,1\n",
            ["--keep", "None"],
            "--keep-in 'g' 'None'",
        ),
        ("g,y1,y2\n" + "1/3/2024,1,2\n2/1/2024,2,3\n2/1/2024,5,1\n" * 2, [], "--dayfirst"),
    ],
)
def test_a_remedy_works_as_it_is_printed(content, flags, remedy, files, capsys):
    (files / "sep=1.csv").write_text(content)
    main(["y ~ C(g)", "sep=1.csv", *flags])
    err = capsys.readouterr().err
    assert remedy in err and "'sep=1.csv'" in err
    assert main(["y ~ C(g)", "sep=1.csv", *shlex.split(remedy)]) == 0
    assert capsys.readouterr().err == ""


def test_a_message_names_its_file_and_fits_the_method(files, capsys):
    (files / "t.csv").write_text("site,sp1,sp2,sp3\nA,3,,1\nB,,2,4\nC,1,5,\n")
    assert main(["sp ~ 1", "t.csv", "--method", "ca"]) == 2
    assert "means zero, write np.nan_to_num()" in capsys.readouterr().err
    assert main(["np.nan_to_num(sp) ~ 1", "t.csv", "--method", "ca"]) == 0
    (files / "c.csv").write_text("response,week\nsp1,1\nsp2,2,3\nsp3,3\n")
    assert main(["sp ~ 1 | week", "t.csv", "--columns", "c.csv"]) == 2
    assert "'c.csv': Line 3" in (err := capsys.readouterr().err) and "--columns-skiprows 2," in err


def test_standard_input(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SMALL.encode("utf-16"))))
    assert main(["y ~ g", "-"]) == 0
    expected = cpca("y ~ g", pd.read_csv(io.StringIO(SMALL))).fit().summary()
    assert capsys.readouterr().out == f"{expected}\n"


def test_an_interruption_and_a_bad_path_give_one_line(files, monkeypatch, capsys):
    assert main(["distance ~ sex", "growth.csv", "--out", "a" * 300 + ".xlsx"]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(cli, "read_inputs", interrupt)
    assert main(["distance ~ sex", "growth.csv"]) == 130
    assert capsys.readouterr().err == "cpca: error: Interrupted.\n"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's full device")
@pytest.mark.parametrize("out", [[], ["--out", "o.xlsx"]])
def test_a_full_disk_gives_one_line(out, files):
    import resource

    with open("/dev/full", "w") as full:
        run = subprocess.run(
            [sys.executable, "-B", "-m", "cpca", "y ~ g", "/dev/stdin", *out],
            input=SMALL,
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048)),
        )
    assert run.returncode == 2 and len(run.stderr.splitlines()) == 1
    assert "Cannot write" in run.stderr and not (files / "o.xlsx").exists()


@pytest.mark.parametrize(
    "formula",
    [
        ". - note ~ x",
        ". - note - w ~ x + w",
        "hellinger(. - note) ~ x + w",
        "log(. - note) ~ x + w",
        "log(. - note - w) ~ x",
    ],
)
def test_a_dot_beside_a_design_file_leaves_out_what_it_would_in_one_file(formula, files, capsys):
    data = pd.read_csv(io.StringIO(SMALL)).rename(columns={"g": "note"}).set_axis([*"pqrstu"])
    data["w"], design = [3, 1, 4, 1, 5, 9], pd.DataFrame({"x": [2, 7, 1, 8, 2, 8]}, data.index)
    data.to_csv("y.csv")
    design.assign(unused=1).to_csv("x.csv")
    assert main([formula, "y.csv", "--design", "x.csv"]) == 0
    expected = cpca(formula, data.join(design), context={}).fit().summary()
    assert tables_of(capsys.readouterr().out) == tables_of(expected)


@pytest.mark.parametrize("layout", ["triangle", "pairs", "padded"])
def test_distances_in_any_layout_are_matched_to_the_design(layout, files, dune, capsys):
    ids = [f"10317.{k}00" for k in range(20)]
    species = dune.filter(like="species")
    square = pd.DataFrame(squareform(pdist(species, "braycurtis")), ids, ids)
    below = [(first, second) for at, first in enumerate(ids) for second in ids[:at]]
    lines = {
        "triangle": [",".join(["", *ids])]
        + [",".join([name, *map(str, square.iloc[at, :at])]) for at, name in enumerate(ids)],
        "pairs": [f"{first},{second},{square.loc[first, second]}" for first, second in below],
        "padded": square.where(np.tri(20, k=-1, dtype=bool)).to_csv().splitlines(),
    }
    (files / "d.csv").write_text("\n".join(lines[layout]))
    design = pd.DataFrame({"sample-id": ids, "use": np.ravel(dune["Management"])})
    design.iloc[::-1].to_csv("design.csv", index=False)
    method = ["--method", "dbrda", "--distance", "precomputed"]
    assert main([". ~ use", "d.csv", "--design", "design.csv", *method]) == 0
    assert "2.767" in capsys.readouterr().out  # vegan's adonis2 has F = 2.7672
