"""Text in any encoding to UTF-8."""

from __future__ import annotations

import codecs
import re

from cpca.errors import CPCAError, shorten
from cpca.io.options import Options

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def as_utf8(raw: bytes, options: Options) -> bytes:
    """Without a byte-order mark, and with one kind of line end."""
    text = re.sub(r"\r\n?", "\n", _decode(raw, options).lstrip("\ufeff")).rstrip("\x1a")
    if "\0" in text:
        raise CPCAError("This is not a text table, or its encoding is unusual. Pass encoding=.")
    return text.encode()


def _decode(raw: bytes, options: Options) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    encoding = options.encoding or marked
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
    options.warn(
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
    candidates = ["cp1250", "cp1252", "latin-1"] if central else ["cp1252", "latin-1"]
    return next(e for e in candidates if _decodes(raw, e))


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
