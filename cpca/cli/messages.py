"""The library's messages as the command gives them: one line, with flags for arguments."""

from __future__ import annotations

import ast
import re
import shlex
import sys
from collections.abc import Collection
from typing import Any

from cpca.cli.flags import MODEL, READING

_READING = {settings.get("dest", flag.replace("-", "_")) for flag, settings in READING.items()}
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|\[(?:{_QUOTED}|[^]])*\]|\{{(?:{_QUOTED}|[^}}])*\}}|\w+"
_SWITCHES = {
    "value_labels=False": "no-value-labels",
    "dayfirst=True": "dayfirst",
    "dayfirst=False": "monthfirst",
    "transpose=True": "transpose",
    "header=False": "header none",
    "center=False": "no-center",
    "scale=True": "scale",
    "scale='pareto'": "pareto",
}


def say(kind: str, message: Any) -> None:
    text = with_flags(" ".join(str(message).split()), {*_READING, *MODEL, "columns"})
    print(f"cpca: {kind}: {text}", file=sys.stderr)


def about_file(message: Any, file: str) -> str:
    """A message from reading one of the files, whose flags start with its name."""
    return with_flags(str(message), _READING, "" if file == "data" else f"{file}-")


def with_flags(message: str, names: Collection[str], prefix: str = "") -> str:
    """Text in quotes is the user's, and is left as it is."""

    def flag(match: re.Match[str]) -> str:
        if match["name"] is None:
            return match[0]
        start = f"--{prefix}"
        if match[0] in _SWITCHES:
            return start + _SWITCHES[match[0]]
        start += match["name"].replace("_", "-")
        try:
            return _with_value(start, ast.literal_eval(match["value"]))
        except (ValueError, SyntaxError):
            return f"{start} {match['value'] or ''}".strip()

    pattern = rf"(?<!\w)(?:{_QUOTED})|(?<![\w-])(?P<name>{'|'.join(names)})=(?P<value>{_VALUE})?"
    return re.sub(pattern, flag, message)


def _with_value(flag: str, value: Any) -> str:
    if isinstance(value, dict):
        pairs = [(name, x) for name, values in value.items() for x in values]
        return " ".join(f"{flag}-in {name!r} {x!r}" for name, x in pairs)
    if isinstance(value, list) and flag.endswith(("header", "skiprows")):
        comma = "," if len(value) == 1 else ""
        return f"{flag} {','.join(map(str, value))}{comma}"
    if isinstance(value, list):
        return " ".join(_with_value(flag, item) for item in value)
    text = repr(value) if not re.search(r"['\\]", str(value)) else shlex.quote(str(value))
    return f"{flag}{'=' if str(value).startswith('-') else ' '}{text}"
