"""Bytes to rows of text: the encoding and the separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable

from cpca.errors import CPCAError, shorten, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
_SEPARATORS = ("\t", ";", "|", ",", " ")  # the rarer in ordinary text, the earlier


def text_rows(
    raw: bytes, sep: str | None, encoding: str | None
) -> tuple[list[list[str]], str, bool]:
    """The rows, the separator, and whether the last line starts with a quote, as R's would."""
    text = re.sub(r"\r\n?", "\n", _decode(raw, encoding).lstrip("\ufeff")).rstrip("\x1a")
    if "\0" in text:
        raise CPCAError("This is not a text table, or its encoding is unusual. Pass encoding=.")
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text)
    if declared:
        sep, text = sep or declared[1], "\n" + text[declared.end() :]
    sep = {r"\t": "\t", "tab": "\t", r"\s+": " "}.get(sep or "", sep) or _separator(text)
    if len(sep) != 1:
        raise CPCAError(f"sep must be one character, not {sep!r}.")
    return (
        _rows(io.StringIO(text), sep, strict=True),
        sep,
        text.rstrip().rpartition("\n")[2][:1] == '"',
    )


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:2000].count(0) > len(raw[:2000]) / 4:
        encoding = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        # A file that is UTF-8 but for a stray byte would be garbled in any code page.
        mended = raw.decode("utf-8", "replace")
        if encoding or len(re.findall("[^\x00-\x7f]", mended)) > 3 * mended.count("\ufffd"):
            line = raw[: error.start].count(b"\n") + 1
            raise CPCAError(
                f"Line {line} is not valid {encoding or 'UTF-8'}. Mend it, or pass encoding=."
            ) from error
    encoding = _code_page(raw)
    text = raw.decode(encoding)
    word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
    warn(
        f"The file is not UTF-8, and was read as {encoding}, which gives "
        f"{shorten(word[0] if word else '', 30)!r}. If that is wrong, pass encoding=."
    )
    return text


def _code_page(raw: bytes) -> str:
    """Detection needs whole words to go on. Stray accents are taken as Western European."""
    from charset_normalizer import from_bytes

    words = re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", raw[:200_000])
    sample = b" ".join(words)
    if sum(byte > 127 for byte in sample) > 0.55 * (len(sample) - len(words)):
        best = (
            from_bytes(sample, cp_isolation=_CODE_PAGES).best()
            if max(map(len, words)) > 2
            else None
        )
        if best is not None and _decodes(raw, best.encoding):
            return str(best.encoding)
    # These bytes are symbols in Western Europe, but letters inside Central European words.
    central = re.search(rb"[a-z][\xb3\xb9\xbf\x9f][a-z]|[\x8d\x8f\x9d]", sample)
    return next(e for e in ["cp1250"] * bool(central) + ["cp1252", "latin-1"] if _decodes(raw, e))


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _rows(lines: Iterable[str], sep: str, strict: bool) -> list[list[str]]:
    if sep == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    else:  # padding after a closing quote is harmless
        lines = (
            re.sub(f'" +(?=[{re.escape(sep)}\n]|$)', '"', x) if '" ' in x else x for x in lines
        )
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)
    rows: list[list[str]] = []
    try:
        rows.extend(reader)
    except csv.Error as error:
        if strict:
            raise CPCAError(
                f"Line {len(rows) + 1} has an unbalanced quote ({error}). Mend it."
            ) from error
    return rows


def _separator(text: str) -> str:
    """The separator that splits the most lines into the same number of cells."""
    lines = [line + "\n" for line in text[:2_000_000].split("\n")[:300] if line.strip()]
    if (
        len(lines) > 1
        and "," not in lines[0]
        and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", x) for x in lines[1:])
    ):
        return ";"  # one column of numbers with decimal commas

    def agreement(sep: str) -> float:
        rows = _rows(lines, sep, strict=False)
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        stray = sep == " " and any(
            cell[-1:] in (",", ";", "|") for row in rows[-3:] for cell in row
        )
        if width < 2 or stray:
            return 0
        short_header = len(rows[0]) == width - 1 > 1  # R writes no name over the row labels
        # White space also splits titles and names, so it must be clearly the better.
        return count + short_header / 2 - (sep == " ") * 0.75

    return max(_SEPARATORS, key=agreement)
