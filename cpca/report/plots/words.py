"""Labels as a plot prints them: in plain words, and never as mathematics."""

from __future__ import annotations

import re
from typing import Any

from cpca.formula.tables.labels import label_text
from cpca.report.formats import rounded

_CODED = re.compile(r"\bC\(\s*(`[^`]*`|[\w.]+)\s*(?:,(?:[^()]|\((?:[^()]|\([^()]*\))*\))*)?\)")
_QUOTED = re.compile(r"`([^`]*)`|\bQ\(['\"]([^'\"]*)['\"]\)")
_LEVEL = re.compile(r"\[(?:[TSDH]\.)?([^\[\]]+)\]")
_WHOLE = re.compile(r"^(-?\d+)\.0$")


def text(label: Any, width: int = 32) -> str:
    whole = spelled(label)
    if len(whole) > width:  # names often differ only at the end, so the middle goes
        tail = (width - 1) // 2
        whole = f"{whole[: width - 1 - tail]}…{whole[-tail:]}"
    return escaped(whole)


def spelled(label: Any) -> str:
    """With 4 for the number 4.0."""
    parts = label if isinstance(label, tuple) else (label,)
    parts = tuple(int(x) if isinstance(x, float) and x.is_integer() else x for x in parts)
    return rounded(", ".join(map(label_text, parts)))


def escaped(words: str) -> str:
    return words.replace("$", r"\$")


def plain(label: Any) -> str:
    """A factor, term or design column, with `dose: 4` for `C(dose)[T.4.0]`."""
    if spatial := re.fullmatch(r"mem\(.*\)\[(MEM\d+)\]", str(label)):
        return spatial[1]
    if (power := re.fullmatch(r"poly\(([^()]*)\)\[([\d.]+)\]", str(label))) and (
        monomial := _monomial(power[1], power[2])
    ):
        return monomial
    pieces = _LEVEL.split(_CODED.sub(r"\1", str(label)))
    words = ""
    for number, piece in enumerate(pieces):
        if number % 2:
            words += ": " + _WHOLE.sub(r"\1", piece)
        else:
            # A colon within back-quotes is part of a name.
            crossed = re.sub(r":(?=(?:[^`]*`[^`]*`)*[^`]*$)(?! )", " × ", piece)
            words += _QUOTED.sub(lambda match: match[1] or match[2] or "", crossed)
    return words


def _monomial(arguments: str, powers: str) -> str:
    """With x² y for the column 2.1 of `poly(x, y, degree=3)`."""
    names = [name.strip(" `") for name in arguments.split(",") if not re.search(r"=|^\s*\d", name)]
    if len(names) != len(powers.split(".")):
        return ""
    raised = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
    pairs = [pair for pair in zip(names, powers.split("."), strict=True) if pair[1] != "0"]
    return " ".join(
        name if power == "1" else name + power.translate(raised) for name, power in pairs
    )


def level_words(alpha: float) -> str:
    return f"{100 * (1 - alpha):.4g}%"
