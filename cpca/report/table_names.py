"""Names of tables, changed as little as the rules for worksheets and for files require."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection

_NOT_IN_SHEETS = re.compile(r"[\\/?*:\[\]\x00-\x1f\ud800-\udfff\ufffe\uffff]|^'|'$")
_NOT_IN_FILES = re.compile(r'[\\/?*:<>"|\x00-\x1f\x85\u2028\u2029\ud800-\udfff]')
_DEVICE = re.compile(r"(?i)^(con|prn|aux|nul|conin\$|conout\$|(?:com|lpt)[0-9¹²³])(?= *(\.|$))")


def sheet_names(names: Collection[str]) -> dict[str, str]:
    """Excel allows 31 UTF-16 units, and keeps the name History for itself."""
    return _distinct(names, _sheet_name, {"summary", "history"})


def file_stems(names: Collection[str]) -> dict[str, str]:
    """Windows' rules hold on every system, since folders are passed on."""
    return _distinct(names, _file_stem, set())


def _sheet_name(name: str, number: str) -> str:
    short = name.encode("utf-16-le", "replace")[: 2 * (31 - len(number))]
    return _NOT_IN_SHEETS.sub("_", short.decode("utf-16-le", "ignore")) + number


def _file_stem(name: str, number: str) -> str:
    short = name.encode("utf-8", "replace")[: 255 - len(f"_{number}.csv")]
    return _DEVICE.sub(r"\1_", _NOT_IN_FILES.sub("_", short.decode("utf-8", "ignore")) + number)


def _distinct(
    names: Collection[str], allowed: Callable[[str, str], str], taken: set[str]
) -> dict[str, str]:
    """A name that needs no change has the first claim. Later claimants get a number."""
    chosen = {}
    for name in sorted(names, key=lambda name: allowed(name, "") != name):
        base = name if name.strip() else "table"
        candidate = allowed(base, "")
        number = 0
        while _folded(candidate) in taken:
            number += 1
            candidate = allowed(base, str(number))
        taken.add(_folded(candidate))
        chosen[name] = candidate
    return {name: chosen[name] for name in names}


def _folded(name: str) -> str:
    """Excel, Windows and macOS ignore case, and macOS also how an accent is encoded."""
    return unicodedata.normalize("NFC", name).casefold()
