"""The `cpca` command."""

from __future__ import annotations

import argparse
import inspect
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cpca
from cpca.cli.flags import MODEL, parser
from cpca.cli.inputs import check_output, read_inputs
from cpca.cli.messages import say
from cpca.errors import CPCAError, CPCAWarning
from cpca.report.summary import Summary


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", CPCAWarning)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            _print(_run(parser().parse_args(arguments)))
    except (CPCAError, MemoryError, OSError) as error:
        say("error", str(error) or "There is not enough memory for this analysis.")
        return 2
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return 130
    return 0


def _run(options: argparse.Namespace) -> str:
    method = getattr(cpca, options.method)
    given = {name: value for name, value in vars(options).items() if value is not None}
    arguments = {name: given[name] for name in (*MODEL, "columns") if name in given}
    for name in set(arguments) - set(inspect.signature(method).parameters):
        flag = "no-center" if arguments[name] is False else name.replace("_", "-")
        flag = "pareto" if name == "scale" and arguments[name] == "pareto" else flag
        raise CPCAError(f"--{flag} does not go with --method {options.method}.")
    if options.out is not None:
        check_output(given)
    results = method(**(arguments | read_inputs(given))).fit()
    text = results.summary().as_text()
    more = {}
    if options.permutations is not None:
        if not hasattr(results, "permutation_test"):
            raise CPCAError(f"--permutations does not go with --method {options.method}.")
        more["permutation"] = results.permutation_test(
            permutations=options.permutations, seed=options.seed
        )
        text += "\n\n" + _permutation_text(more["permutation"], options.permutations)
    if options.out is not None:
        results.export(options.out, **more)
    return str(text)


def _permutation_text(table: Any, permutations: int) -> str:
    facts = {"Permutations": permutations, "Scheme": "; ".join(dict.fromkeys(table["scheme"]))}
    return Summary("Permutation test", facts, {"Tests": table.drop(columns="scheme")}).as_text()


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        # Python would try again as it exits, and print a traceback.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # that one is normal, as when piped to head
            raise CPCAError(f"Cannot write the summary: {error.strerror}.") from error
