"""A small compressed file can fill the disk or the memory. It is refused before it does."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import IO, Any

from cpca.errors import CPCAError

HARMLESS_BYTES = 10**8
# A table of counts that is 99.9% zeros shrinks about 200 times; one repeated byte, over 1,000.
_MOST_RATIO = 500
_BLOCK = 1 << 20


def check_expansion(size: float, packed: float, remedy: str = "unpack it yourself") -> None:
    if size > HARMLESS_BYTES and size > _MOST_RATIO * packed:
        raise CPCAError(
            f"It expands to over {_MOST_RATIO} times its size, and to at least {size / 1e6:,.0f} "
            f"MB, which a real table seldom does. If you trust it, {remedy} and read the result."
        )


def check_members(archive: zipfile.ZipFile, kind: str, packed: int) -> None:
    """For an archive that another library unpacks."""
    size = sum(member.file_size for member in archive.infolist())
    check_expansion(size, packed, "unzip it" if kind == "npz" else "save its table as CSV")


def expand(stream: Any, source: IO[bytes], target: Path, earlier: float) -> None:
    """Unpack `stream`, which reads `source`. Outer layers have expanded `earlier` times."""
    size = 0
    with target.open("wb") as copy:
        while block := stream.read(_BLOCK):
            size += len(block)
            check_expansion(size, source.tell() / earlier)
            copy.write(block)
