"""QIIME 2's artifacts: zip archives with the data in one folder, beside their provenance."""

from __future__ import annotations

import re
import zipfile
from dataclasses import replace

from cpca.errors import CPCAError
from cpca.io.options import Options


def artifact_root(names: list[str]) -> str | None:
    roots = {name.partition("/")[0] for name in names}
    if len(roots) != 1:
        return None
    root = roots.pop()
    return root if {f"{root}/VERSION", f"{root}/metadata.yaml"} <= set(names) else None


def artifact_table(archive: zipfile.ZipFile, root: str, options: Options) -> tuple[str, Options]:
    """The member that holds the table, and the options that are left to apply."""
    folder = f"{root}/data/"
    names = [name.removeprefix(folder) for name in archive.namelist() if name.startswith(folder)]
    tables = [name for name in names if name.endswith((".biom", ".tsv", ".csv"))]
    if not tables:
        with archive.open(f"{root}/metadata.yaml") as stream:
            declared = re.search(r"(?m)^type: *(.+)", stream.read(4096).decode(errors="replace"))
        held = declared[1].strip() if declared else "something else"
        raise CPCAError(
            f"This QIIME 2 artifact holds {held}, which is not a table. Pass the artifact of a "
            "feature table, a distance matrix or a taxonomy."
        )
    if len(tables) == 1 and options.sheet not in tables:
        return folder + tables[0], options
    return folder + options.chosen(tables, tables, "file"), replace(options, sheet=None)
