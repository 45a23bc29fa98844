"""The command's arguments."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

import cpca
from cpca.errors import CPCAError

_METHODS = ("cpca", "ca", "mca", "dbrda", "gmanova", "preference", "cancorr", "pls", "latent")
MODEL = (
    "subject",
    "aggregate",
    "category",
    "scale",
    "center",
    "weights",
    "freq_weights",
    "missing",
    "distance",
    "correction",
)
FILES = ("data", "design", "columns")


def _lines(text: str) -> list[int]:
    return [int(number) for number in text.split(",") if number.strip()]


def line_or_lines(text: str) -> int | list[int] | bool:
    """argparse shows this function's name when the text is not valid."""
    if text.lower() in ("none", "false"):
        return False
    return _lines(text) if "," in text else int(text)


def _switch(name: str, value: bool | str, text: str) -> dict[str, Any]:
    return {"dest": name, "action": "store_const", "const": value, "help": text}


def _repeatable(metavar: Any, text: str) -> dict[str, Any]:
    count = {"nargs": 2} if isinstance(metavar, tuple) else {}
    return {"metavar": metavar, "action": "append", "help": f"{text}; repeatable", **count}


READING: dict[str, dict[str, Any]] = {
    "sep": {"help": "the separator"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "the decimal mark: . or ,"},
    "encoding": {"help": "such as cp1250"},
    "header": {
        "metavar": "LINES",
        "type": line_or_lines,
        "help": "the line of names, from 0; several, as in 0,1; or none",
    },
    "skiprows": {
        "metavar": "LINES",
        "type": line_or_lines,
        "help": "how many lines to skip at the top; or, with commas, which (5,6 or 5,)",
    },
    "index-col": {
        "metavar": "NAME",
        "type": lambda text: False if text == "False" else text,
        "help": "a column of row labels, its position from 0, or False",
    },
    "na-values": _repeatable("TEXT", "another spelling of missing"),
    "na-values-in": _repeatable(("NAME", "TEXT"), "the same, for one column"),
    "keep": _repeatable("TEXT", "a real category, such as NA"),
    "keep-in": _repeatable(("NAME", "TEXT"), "the same, for one column"),
    "text": _repeatable("NAME", "a column of labels"),
    "no-value-labels": _switch("value_labels", False, "keep SPSS and Stata codes as numbers"),
    "case": {"choices": ("keep", "merge"), "help": "for levels that differ only in case"},
    "duplicates": {"choices": ("rename",), "help": "for repeated column names"},
    "sheet": {"metavar": "NAME", "help": "the worksheet or object, or its position from 0"},
    "dayfirst": _switch("dayfirst", True, "01/02/2024 is in February"),
    "monthfirst": _switch("dayfirst", False, "01/02/2024 is in January"),
    "transpose": _switch("transpose", True, "each line is a variable, such as a taxon"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CPCAError(f"{message}. See cpca --help.")


def parser() -> argparse.ArgumentParser:
    made = _Parser(
        prog="cpca",
        usage="cpca FORMULA DATA [options]",
        description="Constrained principal component analysis of a table.",
        epilog="A formula is Python code: run only those you trust. Files are never evaluated.",
        allow_abbrev=False,
    )
    add = made.add_argument
    add("formula", help='"responses ~ row design | column design"')
    add("data", help="a text table, a workbook or a statistics file; - for standard input")
    add("--version", action="version", version=cpca.__version__)
    add("--method", choices=_METHODS, default="cpca")
    add("--design", metavar="FILE", help="the variables of the rows, if DATA lacks them")
    add("--columns", metavar="FILE", help="a table with one row for each response")
    add("--subject", metavar="NAME", help="the column that identifies the rows of long data")
    add("--aggregate", choices=("mean", "median"), help="of several rows in a subject's cell")
    add("--category", metavar="NAME", help="for ca on long counts: what makes the columns")
    scaling = made.add_mutually_exclusive_group().add_argument
    scaling("--scale", **_switch("scale", True, "divide each response by its SD"))
    scaling("--pareto", **_switch("scale", "pareto", "divide each response by the root of its SD"))
    add("--center", choices=("rows", "both"), help="take out each row's mean, or both means")
    add("--no-center", **_switch("center", False, "do not centre"))
    add("--weights", metavar="NAME", help="a column of row weights")
    add("--freq-weights", metavar="NAME", help="a column of frequencies")
    add("--missing", choices=("drop", "raise", "impute", "available", "category"))
    add("--distance", metavar="NAME", help="for dbrda: braycurtis, jaccard, ..., or precomputed")
    add("--correction", choices=("sqrt", "lingoes", "cailliez"), help="for dbrda")
    add("--permutations", metavar="N", type=int, help="add a permutation test")
    add("--seed", metavar="N", type=int, help="make the permutations repeatable")
    add("--out", metavar="PATH", help="write all tables to an .xlsx or .html file, or a folder")
    group = made.add_argument_group(
        "reading DATA",
        "For the other files, put --design- or --columns- in front, as in --columns-sheet.",
    )
    for flag, settings in READING.items():
        name = settings.get("dest", flag.replace("-", "_"))
        group.add_argument(f"--{flag}", **settings)
        for file in FILES[1:]:
            destination: dict[str, Any] = {"dest": f"{file}.{name}", "help": argparse.SUPPRESS}
            group.add_argument(f"--{file}-{flag}", **(settings | destination))
    return made
