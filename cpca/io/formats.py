"""Which kind of file this is, by its first bytes, once any compression is taken off."""

from __future__ import annotations

import bz2
import gzip
import lzma
import mmap
import re
import shutil
import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from cpca.errors import CPCAError, require
from cpca.io.artifacts import artifact_root, artifact_table
from cpca.io.expansion import check_expansion, check_members, expand
from cpca.io.options import Options

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "xls": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x1f]",
    "feather": rb"ARROW1\0",
    "sav": rb"\$FL[23]",
    "por": rb"(?s).{40}ASCII SPSS PORT FILE|.{200,600}SPSSPORT",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "rda": rb"RD[ABX][23]\n",
    "rds": rb"X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n",
    "npy": rb"\x93NUMPY",
    "mat": rb"MATLAB 5\.0 MAT",
}
_REFUSED = {
    "a MATLAB 7.3 file. Save it again with save(..., '-v7')": rb"MATLAB 7\.3 MAT",
    "an HDF5 file, such as AnnData. Export the table as text": rb"\x89HDF",
    "a pickle, which could run code. Open it with pandas, if you trust it": rb"\x80[\x02-\x05]",
    "a JSON file, and not a BIOM table. Export the table as text": rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:',
    "a web page or XML. Open it in a spreadsheet, and save it as .xlsx or .csv": (
        rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)"
    ),
    "a PDF, RTF or image file. Find the table that it was made from": (
        rb"%PDF-|\{\\rtf|\x89PNG|\xff\xd8\xff|GIF8[79]a"
    ),
    "an SQLite database. Export the table as text": rb"SQLite format 3\0",
    "a tar, 7z or RAR archive. Unpack it": rb"(?s).{257}ustar[\0 ]|7z\xbc\xaf|Rar!\x1a",
    "a NIfTI image. Load it with nibabel, and pass the array": rb"(?s).{344}n[+i]1\0",
    "a Git LFS pointer, not the data. Run git lfs pull": rb"version https://git-lfs",
    "a Matrix Market file. Load it with scipy.io.mmread": rb"%%MatrixMarket",
}
# BIOM lies within general formats, and is told by a name that it must hold somewhere.
_BIOM = {rb"\x89HDF": rb"observation\0", rb'\s*\{\s*"': rb'"matrix_element_type"'}
_OPENERS: dict[str, Any] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda source: require("pyarrow", "files").input_stream(source, compression="zstd"),
}
_LAYERS = 4  # of compression


def unpacked(file: Path, options: Options, scratch: Scratch) -> tuple[Path, str, Options]:
    """The file that holds the table, its kind, and the options that are left to apply."""
    packed = file.stat().st_size
    for _ in range(_LAYERS):
        kind = _kind(file)
        if kind in _OPENERS:
            earlier = file.stat().st_size / packed
            with file.open("rb") as source, _OPENERS[kind](source) as stream:
                file = scratch.new()
                expand(stream, source, file, earlier)
        elif kind == "zip":
            with zipfile.ZipFile(file) as archive:
                names = [n for n in archive.namelist() if not re.search(r"(^|/)(\.|__MAC)|/$", n)]
                if known := _zipped_kind(names):
                    check_members(archive, known, packed)
                    return file, known, options
                member, options = _member(archive, names, options)
                check_expansion(archive.getinfo(member).file_size, packed)
                with archive.open(member) as stream:
                    file = scratch.copy_of(stream)
        else:
            return file, kind, options
    raise CPCAError("It is compressed many times over. Unpack it.")


def _member(archive: zipfile.ZipFile, names: list[str], options: Options) -> tuple[str, Options]:
    root = artifact_root(names)
    if root and options.sheet not in names:
        return artifact_table(archive, root, options)
    member = options.chosen(names, names, "file")
    # A workbook that is alone in an archive is still asked for its sheet.
    sheet = None if len(names) > 1 or options.sheet in names else options.sheet
    return member, replace(options, sheet=sheet, suffix=suffix_of(member))


def suffix_of(name: str) -> str:
    """The last suffix, but for one of compression."""
    return Path(re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", name.lower())).suffix


def holds(file: Path, pattern: bytes, start: int = 0) -> bool:
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return re.compile(pattern).search(data, start) is not None


class Scratch:
    """A private folder for copies, made only if one is needed."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._count = 0

    def new(self) -> Path:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="cpca-")
        self._count += 1
        return Path(self._folder.name, str(self._count))

    def copy_of(self, stream: Any) -> Path:
        file = self.new()
        with file.open("wb") as copy:
            shutil.copyfileobj(stream, copy)
        return file

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()


def _kind(file: Path) -> str:
    with file.open("rb") as stream:
        start = stream.read(1024)
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return kind
    for signature, mark in _BIOM.items():
        if re.match(signature, start) and holds(file, mark):
            return "biom"
    for what, signature in _REFUSED.items():
        if re.match(signature, start):
            raise CPCAError(f"This is {what}.")
    # MATLAB 4 and the oldest Stata files have no signature.
    return {".dta": "dta", ".mat": "mat"}.get(file.suffix.lower(), "text") if 0 in start else "text"


def _zipped_kind(names: list[str]) -> str | None:
    if "xl/workbook.xml" in names:
        return "xlsx"
    if "xl/workbook.bin" in names or "content.xml" in names:
        return "ods"  # one library reads this and Excel's binary workbooks
    if "[Content_Types].xml" in names or "Index/Document.iwa" in names:
        raise CPCAError("This is a Word, PowerPoint or Numbers file. Save the table as .xlsx.")
    return "npz" if names and all(name.endswith(".npy") for name in names) else None
