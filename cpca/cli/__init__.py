"""The `cpca` command."""

from __future__ import annotations

import argparse
import inspect
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import cpca
from cpca.errors import CPCAError, CPCAWarning
from cpca.report.export import check_target
from cpca.report.summary import Summary

_METHODS = ("cpca", "ca", "mca", "gmanova", "preference", "cancorr", "pls", "latent")
_MODEL = ("subject", "category", "scale", "center", "weights", "freq_weights", "missing")
_READING = (
    "sep",
    "decimal",
    "encoding",
    "header",
    "index_col",
    "na_values",
    "keep",
    "text",
    "value_labels",
    "case",
    "duplicates",
    "sheet",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CPCAError(f"{message}. See cpca --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CPCAWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _run(_parser().parse_args(arguments))
    except (CPCAError, MemoryError) as error:
        _say("error", str(error) or "There is not enough memory for this analysis.")
        return 2
    except BrokenPipeError:  # as when piped to head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cpca",
        description="Constrained principal component analysis of a table.",
        epilog="A formula is Python code: run only those you trust. Files are never evaluated.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("formula", help='"responses ~ row design | column design"')
    add("data", help="a CSV, TSV, text, Excel, SPSS, Stata or Parquet file")
    add("--version", action="version", version=cpca.__version__)
    add("--method", choices=_METHODS, default="cpca")
    add("--columns", metavar="FILE", help="a table with one row for each response")
    add("--subject", metavar="NAME", help="the column that identifies the rows of long data")
    add(
        "--category",
        metavar="NAME",
        help="for ca on long counts: the column that makes the columns",
    )
    add("--scale", action="store_const", const=True, help="divide each response by its SD")
    add("--no-center", dest="center", action="store_const", const=False, help="do not centre")
    add("--weights", metavar="NAME", help="a column of row weights")
    add("--freq-weights", metavar="NAME", help="a column of frequencies")
    add("--missing", choices=("drop", "raise", "impute", "category"))
    add("--permutations", metavar="N", type=int, help="add a permutation test")
    add("--seed", metavar="N", type=int, help="make the permutations repeatable")
    add(
        "--out", metavar="PATH", help="write all tables to an .xlsx file, an .html file or a folder"
    )
    add = parser.add_argument_group("reading the data file").add_argument
    add("--sep", help="the separator")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1250")
    add("--header", metavar="LINE", type=_header, help="the line of names, from 0; or none")
    add("--index-col", metavar="NAME", help="a column of row labels")
    add(
        "--na-values",
        metavar="TEXT",
        action="append",
        help="another spelling of missing; repeatable",
    )
    add("--keep", metavar="TEXT", action="append", help="a real category, such as NA; repeatable")
    add("--text", metavar="NAME", action="append", help="a column of labels; repeatable")
    add(
        "--no-value-labels",
        dest="value_labels",
        action="store_const",
        const=False,
        help="keep SPSS and Stata codes as numbers",
    )
    add("--case", choices=("keep", "merge"), help="for levels that differ only in case")
    add("--duplicates", choices=("rename",), help="for repeated column names")
    add("--sheet", metavar="NAME", help="the worksheet")
    return parser


def _header(text: str) -> int | bool:
    return False if text.lower() in ("none", "false") else int(text)


def _run(options: argparse.Namespace) -> None:
    method = getattr(cpca, options.method)
    given = {name: value for name, value in vars(options).items() if value is not None}
    arguments = {name: given[name] for name in (*_MODEL, "columns") if name in given}
    for name in set(arguments) - set(inspect.signature(method).parameters):
        flag = "no-center" if name == "center" else name.replace("_", "-")
        raise CPCAError(f"--{flag} does not go with --method {options.method}.")
    inputs = [Path(path).expanduser().resolve() for path in (options.data, options.columns) if path]
    if options.out is not None:
        target = check_target(options.out)
        if any(target == path or target in path.parents for path in inputs):
            raise CPCAError("--out would replace an input file. Choose another name.")
    reading = {name: given[name] for name in _READING if name in given}
    data = cpca.read_table(options.data, **reading)
    if options.columns:
        shared = {
            k: v
            for k, v in reading.items()
            if k not in ("header", "index_col", "sheet", "sep", "text")
        }
        arguments["columns"] = cpca.read_table(options.columns, **shared)
    results = method(options.formula, data, context={}, **arguments).fit()
    text, more = results.summary().as_text(), {}
    if options.permutations is not None:
        if not hasattr(results, "permutation_test"):
            raise CPCAError(f"--permutations does not go with --method {options.method}.")
        table = more["permutation"] = results.permutation_test(
            permutations=options.permutations, seed=options.seed
        )
        facts = {
            "Permutations": options.permutations,
            "Scheme": "; ".join(dict.fromkeys(table["scheme"])),
        }
        text += (
            "\n\n"
            + Summary("Permutation test", facts, {"Tests": table.drop(columns="scheme")}).as_text()
        )
    if options.out is not None:
        results.export(options.out, **more)
    print(text, flush=True)


def _say(kind: str, message: Any) -> None:
    """One line, with the library's argument names turned into the command's flags."""
    message = str(message).replace("value_labels=False", "--no-value-labels")
    flags = "|".join((*_READING, "subject", "category", "columns", "missing"))
    text = re.sub(rf"\b({flags})=\[?('[^']*'|\w+)?\]?", _flag, " ".join(str(message).split()))
    print(f"cpca: {kind}: {text}", file=sys.stderr)


def _flag(match: re.Match[str]) -> str:
    return f"--{match[1].replace('_', '-')}" + (f" {match[2]}" if match[2] else "")
