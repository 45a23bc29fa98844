"""Columns of IDs. As numbers, 10317.100 and 10317.1000 would be one sample, and match none."""

from __future__ import annotations

import re

from cpca.io.cells import Cells
from cpca.io.decimals import looks_numeric
from cpca.io.header.top import Header
from cpca.io.options import Options

_SAMPLE_ID = re.compile(r"(?i)#?(sample|feature|otu)[- _.]?(id|name)")
_PERHAPS_ID = re.compile(r"(?i)id|samples?|group")
_DOTTED = re.compile(r"[1-9]\d*\.\d+")
_OF_A_STUDY = re.compile(r"\d{3,}\.\d{3,}")  # Qiita puts the study's number before each name


def candidates(header: Header, options: Options) -> set[int]:
    """The columns that may hold IDs, and must therefore be seen as they were written."""
    places = {k for k, name in enumerate(header.names[:100]) if _SAMPLE_ID.fullmatch(name)}
    if header.comments == "all" or header.lineage or _PERHAPS_ID.fullmatch(header.names[0]):
        places.add(0)
    return places | {k for k in range(len(header.names)) if _is_index(k, header, options)}


def are_ids(cells: Cells, k: int, header: Header, options: Options) -> bool:
    """Whether a candidate holds IDs that numbers would spoil. Whole numbers spoil none."""
    texts = cells.distinct
    if not all(isinstance(text, str) for text in texts) or len(header.names) < 2:
        return False
    present = cells.present(options)
    if all(map(str.isdigit, present)) or not all(map(looks_numeric, present)):
        return False
    if _SAMPLE_ID.fullmatch(header.names[k]) or (k == 0 and header.comments == "all"):
        return True
    if len(texts) < len(cells.codes) or not all(map(_DOTTED.fullmatch, texts)):
        return False
    would_merge = len(set(map(float, texts))) < len(texts)
    studies = {text.partition(".")[0] for text in texts}
    is_one_study = len(studies) == 1 and any(map(_OF_A_STUDY.fullmatch, texts))
    return would_merge or is_one_study or bool(_PERHAPS_ID.fullmatch(header.names[k]))


def _is_index(k: int, header: Header, options: Options) -> bool:
    key = options.index_col
    return key is not None and key is not False and str(key) in (header.names[k], str(k))
