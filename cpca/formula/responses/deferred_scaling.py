"""`scale(Z, by=run)` as the whole left side. Z is read as it stands, and standardised afterwards.

An expression would hold its result, which for scans by voxels is a second copy of the data. This
way a large Z is standardised block by block, whenever it is read.
"""

from __future__ import annotations

import re

from cpca.formula.text.syntax import call_of, plain_name, split


def split_scaling(text: str) -> tuple[str, tuple[str, ...]]:
    """The responses, and the names of the groups; or the text itself, if it is anything else."""
    call = call_of(text)
    arguments = [piece for _, piece in split(call[1], ",")] if call and call[0] == "scale" else []
    match = re.fullmatch(r"by\s*=\s*[\[(]?(.*?)[\])]?", arguments[-1]) if arguments else None
    if match is None or len(arguments) != 2:
        return text, ()
    block, *names = (plain_name(x) for x in (arguments[0], *(n for _, n in split(match[1], ","))))
    if block is None or not all(name and not name[0].isdigit() for name in names):
        return text, ()
    return arguments[0], tuple(map(str, names))
