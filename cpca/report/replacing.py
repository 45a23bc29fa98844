"""Put a finished export in its place. Only what an export wrote is ever removed from a folder."""

from __future__ import annotations

import codecs
import os
import re
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from cpca.errors import CPCAError, listing

CONTENTS = "contents.txt"
SUMMARY = "summary.txt"
_LEFT_BY_BROWSERS = {".DS_Store", "Thumbs.db", "desktop.ini", ".directory"}
_TITLE_AND_RULE = re.compile(rb"[^\r\n]+\r?\n={80}\r?\n")


def check_replaceable(target: Path) -> None:
    """Refuse a write-protected target, and a folder with anything that an export did not write."""
    if not target.exists():
        return
    paths = [target]
    if target.is_dir():
        exported = _exported(target)
        foreign = sorted(set(os.listdir(target)) - set(exported) - _LEFT_BY_BROWSERS)
        if foreign:
            raise CPCAError(
                f"The folder {target.name!r} holds other files than those of an export "
                f"({listing(foreign, 3)}). Name a new folder."
            )
        if target == Path.cwd():
            raise CPCAError(f"The folder {target.name!r} is in use. Name a new folder.")
        paths += [target / name for name in exported]
    for path in paths:
        # os.access() lets the superuser write to anything, so the mode is read as well.
        if not os.access(path, os.W_OK) or not path.stat().st_mode & 0o222:
            raise CPCAError(
                f"{str(path)!r} is write-protected. Make it writable, or choose another name."
            )


def put_in_place(draft: Path, target: Path) -> None:
    # Writing the draft takes time, in which the target may have changed.
    check_replaceable(target)
    if target.is_dir():
        _exchange_files(draft, target)
    else:
        _inherit_permissions(draft, target)
        os.replace(draft, target)


def _exported(folder: Path) -> list[str]:
    """The files of an earlier export.

    Anyone's folder may have a list of its contents. So the list must name only what an export
    holds, and each file must start as an export starts it.
    """
    if not _is_plain_file(folder / CONTENTS):
        return []
    with (folder / CONTENTS).open(encoding="utf-8", errors="replace") as stream:
        listed = set(stream.read(10**6).splitlines()) - {""}
    if {name for name in listed if not name.endswith(".csv")} != {CONTENTS, SUMMARY}:
        return []
    return [name for name in os.listdir(folder) if name in listed and _is_as_written(folder / name)]


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _is_as_written(path: Path) -> bool:
    if not _is_plain_file(path):
        return False
    with path.open("rb") as stream:
        start = stream.read(4096)
    if path.name == SUMMARY:
        return _TITLE_AND_RULE.match(start) is not None
    return path.name == CONTENTS or start.startswith(codecs.BOM_UTF8)


def _exchange_files(draft: Path, folder: Path) -> None:
    """The folder itself stays, with its permissions. After a failure every move is undone."""
    names = os.listdir(draft)
    for name in names:
        _inherit_permissions(draft / name, folder / name)
    # This lies outside the draft's folder, so that it outlives a failure to move back.
    aside = Path(tempfile.mkdtemp(dir=folder.parent, prefix=".cpca-earlier-"))
    moves = [(folder / name, aside / name) for name in _exported(folder)]
    moves += [(draft / name, folder / name) for name in names]
    begun = []
    try:
        for source, destination in moves:
            begun.append((source, destination))
            os.replace(source, destination)
    except BaseException:
        for source, destination in reversed(begun):
            if not source.exists():
                os.replace(destination, source)
        aside.rmdir()
        raise
    shutil.rmtree(aside)


def _inherit_permissions(new: Path, old: Path) -> None:
    if not old.exists():
        return
    before = old.stat()
    if sys.platform != "win32":
        # Anyone may pass a file to a group of theirs, but only the superuser to another owner.
        for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    new.chmod(stat.S_IMODE(before.st_mode))
    if sys.platform == "linux":
        with suppress(OSError):  # most files have no access control list
            os.setxattr(new, "system.posix_acl_access", os.getxattr(old, "system.posix_acl_access"))
