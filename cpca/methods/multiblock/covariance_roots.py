"""The input of a latent model, from rows or from a covariance matrix, as square roots."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, check_count, explained
from cpca.formula.expressions.scope import Scope
from cpca.formula.responses.reader import read_block
from cpca.formula.tables.containers import as_frame
from cpca.formula.tables.labels import is_default, label_text, matching
from cpca.formula.tables.table import Table
from cpca.formula.text.syntax import Sides, has_dot, split_formula
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.metrics import Full
from cpca.methods.multiblock.two_blocks import TwoBlocks
from cpca.report.formats import some


@dataclass(frozen=True)
class Roots:
    """Matrices whose cross-products are the covariances."""

    x: Array
    y: Array
    x_labels: pd.Index
    y_labels: pd.Index
    df: int | None
    facts: dict[str, Any]
    notes: list[str]


def from_rows(blocks: TwoBlocks) -> Roots:
    check_fits((blocks.x.shape[1] + blocks.y.shape[1]) ** 2, "The covariance matrix", "Use pls().")
    found = blocks.standardised(scale=False)
    df = found.side.outer_df
    x, y = (block / np.sqrt(max(df, 1)) for block in (found.x, found.y))
    return Roots(
        x, y, blocks.x_labels, blocks.y_labels, df, blocks.facts(), list(blocks.study.notes)
    )


def from_covariance(formula: str, cov: Any, nobs: Any, scope: Scope) -> Roots:
    sides, frame = (
        split_formula(formula),
        pd.DataFrame(cov) if isinstance(cov, np.ndarray) else as_frame(cov, "cov"),
    )
    if sides.cols is not None or frame.shape[0] != frame.shape[1]:
        raise CPCAError("cov must be a square matrix, and the formula takes no bar.")
    order = (
        None
        if is_default(frame.index)
        else matching(frame.index, frame.columns, "the rows of cov", "columns")
    )
    with explained("cov must hold finite numbers"):
        matrix = np.asarray_chkfinite(frame if order is None else frame.iloc[order], dtype=float)
    try:
        root = Full.of(matrix, "cov").root.T
    except CPCAError as error:
        raise CPCAError(f"This is not a covariance matrix. {error}") from error
    table = Table(pd.DataFrame(root, columns=frame.columns))
    chosen: list[Any] = []
    for text in (sides.responses, sides.rows):
        if re.search(r"\bCondition\s*\(", text):
            raise CPCAError(
                "With cov, Condition() is not offered. Pass the data, or a partial covariance."
            )
        # A '.' on the left leaves the variables that the right names.
        others = chosen[0].columns.map(label_text) if chosen else _named(sides, table, scope)
        chosen.append(read_block(text, table, scope, others).block)
        if not isinstance(chosen[-1], pd.DataFrame) or not chosen[-1].equals(
            table.frame.reindex(columns=chosen[-1].columns)
        ):
            raise CPCAError(
                "With cov, each side of the formula can only choose among its variables."
            )
    y, x = chosen
    facts = {"Formula": " ".join(formula.split())[:200], "y": some(y.columns), "x": some(x.columns)}
    df = None if nobs is None else check_count("nobs", nobs, 2) - 1
    return Roots(x.to_numpy(), y.to_numpy(), x.columns, y.columns, df, facts, [])


def _named(sides: Sides, table: Table, scope: Scope) -> list[str]:
    if has_dot(sides.rows) or "Condition" in sides.rows:
        return []
    return [table.names[at] for at in read_block(sides.rows, table, scope).used]
