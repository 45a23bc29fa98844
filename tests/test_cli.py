"""The command."""

import subprocess
import sys

import pytest

from cpca import cpca, datasets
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
