"""Names that stand for several variables in a design, written out as a sum."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from cpca.formula.text.syntax import QUOTED

_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*")


def with_sets_written_out(text: str, members: Callable[[str], Sequence[str]]) -> str:
    """`E` becomes (`E1` + `E2`), wherever a term may stand. Python code is left as it is."""
    masked = QUOTED.sub(lambda match: " " * len(match[0]), text)
    pieces = []
    copied = 0
    position = 0
    while position < len(masked):
        match = _NAME.match(masked, position)
        if match is None:
            position = (
                _after_brackets(masked, position) if masked[position] == "{" else position + 1
            )
            continue
        end = match.end()
        following = masked[end:].lstrip()
        if following[:1] in ("(", "["):
            end = _after_brackets(masked, len(masked) - len(following))
        names = members(text[position:end])
        if names:
            pieces += [text[copied:position], "(" + " + ".join(f"`{n}`" for n in names) + ")"]
            copied = end
        position = end
    return "".join([*pieces, text[copied:]])


def _after_brackets(masked: str, start: int) -> int:
    depth = 0
    for position in range(start, len(masked)):
        if masked[position] in "([{":
            depth += 1
        elif masked[position] in ")]}":
            depth -= 1
        if not depth:
            return position + 1
    return len(masked)
