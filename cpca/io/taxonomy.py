"""Lineages such as `k__Bacteria; p__Firmicutes` or `Bacteria(100);Firmicutes(98);` to ranks."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

# With capitals, since `class` cannot be a name in a formula.
_RANKS = ["Kingdom", "Phylum", "Class", "Order", "Family", "Genus", "Species"]
_BY_PREFIX = {"d": "Domain", "sk": "Domain"} | {rank[0].lower(): rank for rank in _RANKS}
_PREFIXED = re.compile(r"(?:([a-z]{1,2})|D_\d+)__(.*)")
_CONFIDENCE = re.compile(r"\(\d+(\.\d+)?\)$")
_UNKNOWN = ("", "__", "unclassified", "unassigned", "unknown", "na", "none")

Lineage = list[tuple[str | None, str]]  # each taxon, after the rank that its prefix gives


def with_ranks(frame: pd.DataFrame, column: str) -> pd.DataFrame:
    """The table, and a column for each rank that it does not have already."""
    ranks = _ranks(frame[column]).set_axis(frame.index)
    return pd.concat([frame, ranks.drop(columns=frame.columns, errors="ignore")], axis=1)


def _ranks(texts: Iterable[Any]) -> pd.DataFrame:
    lineages = [_lineage(text) for text in texts]
    named = [(rank, taxon) for lineage in lineages for rank, taxon in lineage if taxon]
    if named and all(rank for rank, _ in named):
        used = {rank for lineage in lineages for rank, _ in lineage}
        names = [rank for rank in ["Domain", *_RANKS] if rank in used]
        rows = [[taxa.get(rank, "") for rank in names] for taxa in map(dict, lineages)]
    else:
        depths = [max((k for k, (_, x) in enumerate(t, 1) if x), default=1) for t in lineages]
        # PR2 and the like have more than the seven ranks, so a place does not tell the rank.
        is_usual = sum(depth > len(_RANKS) for depth in depths) <= len(depths) / 2
        names = [
            _RANKS[k] if is_usual and k < len(_RANKS) else f"Rank{k + 1}"
            for k in range(max(depths, default=0))
        ]
        padding = [""] * len(names)
        rows = [([taxon for _, taxon in t] + padding)[: len(names)] for t in lineages]
    return pd.DataFrame([_filled(row) for row in rows], columns=names)


def _lineage(text: Any) -> Lineage:
    lineage: Lineage = []
    for part in text.split(";") if isinstance(text, str) else ():
        taxon = _CONFIDENCE.sub("", part.strip()).replace('"', "")
        rank = None
        if prefixed := _PREFIXED.fullmatch(taxon):
            rank = _BY_PREFIX.get(prefixed[1])
            taxon = prefixed[2].strip()
        if lineage or taxon.lower() != "root":
            lineage.append((rank, "" if taxon.lower() in _UNKNOWN else taxon))
    return lineage


def _filled(taxa: list[str]) -> list[str]:
    """A design can have no gaps, and the unknown genera of two families are not one genus."""
    filled = []
    unknown = "unclassified"
    for taxon in taxa:
        filled.append(taxon or unknown)
        if taxon:
            unknown = taxon.removesuffix("_unclassified") + "_unclassified"
    return filled
