"""Shares of the total: R², its adjustment, commonality, and the summary's table of parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cpca.core.partition import Partition
from cpca.core.side import RESIDUAL, TOTAL, Side
from cpca.errors import CPCAError, listing
from cpca.linalg.arrays import ratio
from cpca.linalg.subspace import Subspace


def explained_share(
    partition: Partition, terms: Sequence[int], cols: Subspace, given: Sequence[int] = ()
) -> tuple[float, float]:
    """The share of the total that `terms` add to the conditions: raw, and adjusted as in vegan."""
    rows = partition.rows
    fixed = [*rows.centre, *rows.conditions, *given]
    raw = partition.cell(rows.span(terms, fixed), cols).ss
    before, after = (rows.rest(given) for given in (fixed, [*fixed, *terms]))
    mean_squares = [ratio(partition.cell(s, cols).ss, rows.df(s)) for s in (before, after)]
    adjusted = (mean_squares[0] - mean_squares[1]) * rows.df(rows.select(TOTAL))
    if partition.problem.is_table or partition.loops is not None:
        adjusted = np.nan  # Ezekiel's formula needs equal, fixed weights on observed rows
    return float(ratio(raw, partition.total_ss)), float(ratio(adjusted, partition.total_ss))


def commonality(partition: Partition, sets: Sequence[Any], cols: Any) -> pd.DataFrame:
    rows, space = partition.rows, partition.cols.select(cols)
    named = _named_sets(partition, sets)
    mean = _uncentred_mean(rows)
    fixed, names = rows.centre + rows.conditions + mean, list(named)
    subsets = [s for size in range(len(names) + 1) for s in combinations(names, size)]
    terms = {s: sorted({k for name in s for k in named[name]}) for s in subsets}
    shares = {s: np.array(explained_share(partition, terms[s], space, mean)) for s in subsets}
    table: dict[str, Any] = (
        {"Intercept": (1, *explained_share(partition, mean, space))} if mean else {}
    )
    for chosen in subsets[1:]:
        # Inclusion and exclusion: what these sets share, given all the others.
        supersets = [s for s in subsets if set(names) - set(chosen) <= set(s)]
        others = len(names) - len(chosen)
        share = np.sum([(-1) ** (len(s) - others + 1) * shares[s] for s in supersets], axis=0)
        given = fixed + terms[supersets[0]]
        df = rows.df(rows.span(named[chosen[0]], given)) if len(chosen) == 1 else 0
        table[" & ".join(chosen)] = (df, *share)
    everything = shares[subsets[-1]]
    left = rows.rest(fixed + terms[subsets[-1]])
    raw = partition.cell(left, space).ss / partition.total_ss
    conditional = partition.cell(rows.rest(fixed), space).ss / partition.total_ss
    adjusted = conditional * rows.df(rows.select(TOTAL)) / rows.df(rows.rest(fixed)) - everything[1]
    table[RESIDUAL] = (rows.df(left), raw, adjusted)
    frame = pd.DataFrame.from_dict(
        table, orient="index", columns=["df_rows", "rsquared", "rsquared_adj"]
    )
    frame.insert(1, "sum_sq", frame["rsquared"] * partition.total_ss)
    return frame.rename_axis("fraction")


def main_parts(partition: Partition) -> dict[str, tuple[str | None, str | None]]:
    """The rows= and cols= of the four parts, or of as many as the designs make."""
    rows, cols = partition.rows, partition.cols
    names = {
        (True, True): "Both designs (GMH')" if cols.model and rows.model else "",
        (False, True): "Column design only (BH')" if rows.model else "Column design",
        (True, False): "Row design only (GC)" if cols.model else "Row design",
        (False, False): "Neither (E)" if cols.model and rows.model else RESIDUAL,
    }
    return {
        name: (None if by_rows else RESIDUAL, None if by_cols else RESIDUAL)
        for (by_rows, by_cols), name in names.items()
        if (rows.model or not by_rows) and (cols.model or not by_cols)
    }


def parts_table(partition: Partition) -> pd.DataFrame:
    parts = {name: partition.piece(*choice) for name, choice in main_parts(partition).items()}
    table = {name: (piece.df, piece.ss) for name, piece in parts.items()}
    rows, cols = partition.rows, partition.cols
    if rows.conditions or cols.conditions:
        free = rows.rest(rows.centre + rows.conditions)
        pieces = [
            partition.cell(rows.span(rows.conditions, rows.centre), cols.select(TOTAL)),
            partition.cell(free, cols.span(cols.conditions, cols.centre)),
        ]
        table = {"Conditions": (sum(p.df for p in pieces), sum(p.ss for p in pieces))} | table
    table[TOTAL] = (partition.piece(TOTAL, TOTAL).df, partition.total_ss)
    frame = pd.DataFrame.from_dict(table, orient="index", columns=["df", "sum_sq"])
    frame["proportion"] = ratio(frame["sum_sq"], partition.total_ss)
    return frame.rename_axis("part")


def leading_table(pieces: Mapping[str, Any], count: int = 2) -> pd.DataFrame:
    """Each part's sum of squares beside those of its first components."""
    table = {}
    for name, piece in pieces.items():
        if piece.ss > 0:
            squares = piece.leading(count)
            table[name] = [piece.ss, *squares, *[np.nan] * (count - len(squares))]
    columns = ["sum_sq", *(f"PC{k + 1}" for k in range(count))]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("part")


def _named_sets(partition: Partition, sets: Sequence[Any]) -> dict[str, list[int]]:
    rows = partition.rows
    mean = _uncentred_mean(rows)
    if len(sets) == 1 and isinstance(sets[0], Mapping):
        chosen = {str(name): labels for name, labels in sets[0].items()}
    else:
        sets = sets or [rows.terms[k].label for k in rows.model]
        chosen = {rows.label(labels): labels for labels in sets}
    named = {name: rows.find(labels) for name, labels in chosen.items()}
    sets_of_terms = [terms for terms, _ in named.values() if terms != mean]
    if len(chosen) < 2 or not 1 <= len(sets_of_terms) <= 4:
        raise CPCAError(
            f"commonality() needs two to four sets of terms, and has {len(chosen)}. "
            "Group them, as in commonality(['a', 'b'], 'c')."
        )
    if any(residual or not set(terms) <= set(rows.model) for terms, residual in named.values()):
        models = listing(rows.terms[k].label for k in rows.model)
        raise CPCAError(f"commonality() takes only terms of the row design: {models}.")
    return {
        name: [k for k in rows.with_margins(terms) if k not in mean]
        for name, (terms, _) in named.items()
        if terms != mean
    }


def _uncentred_mean(rows: Side) -> list[int]:
    """With center=False the intercept is a model term, and it is fitted before every set."""
    return [k for k in rows.model if not rows.terms[k].factors]
