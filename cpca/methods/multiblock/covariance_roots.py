"""Blocks chosen from a covariance matrix (Wegelin 2001, section 3.8.4), through its square root."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, check_count, explained, listing, warn
from cpca.formula.expressions.scope import Scope
from cpca.formula.responses.reader import read_block
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_frame
from cpca.formula.tables.labels import is_default, label_text, matching
from cpca.formula.tables.table import Table
from cpca.formula.text.syntax import has_dot, split_formula
from cpca.linalg.metrics import Full
from cpca.methods.multiblock.blocks import Covariances
from cpca.report.formats import some


def is_covariance(cov: Any, nobs: Any, missing: str, subset: Any, **of_rows: Any) -> bool:
    """Whether the input is `cov`, and not the arguments that describe rows."""
    given = [name for name, value in of_rows.items() if value is not None]
    if cov is None and nobs is not None:
        raise CPCAError("nobs goes with cov. With data, the rows are counted.")
    if cov is not None and given:
        raise CPCAError(f"Give {listing(given)} or cov, not both.".replace("'", ""))
    if cov is not None and subset is not None:
        raise CPCAError(
            "subset= chooses rows, which a covariance matrix lacks. Pass the data in place of "
            "cov=, or compute cov from the rows that you want."
        )
    if cov is not None and missing != "drop":
        warn("missing= has no effect on a covariance matrix.")
    return cov is not None


def two_from_covariance(
    formula: str, cov: Any, nobs: Any, scope: Scope, bar: bool = False
) -> Covariances:
    sides = split_formula(formula)
    table = _root_of(cov)
    if sides.cols is not None and not bar:
        raise CPCAError("With cov, the formula takes no bar.")
    # A '.' on the left leaves the variables that the right names.
    named = [] if has_dot(sides.rows) else _chosen(sides.rows, table, scope, ()).columns
    y = _chosen(sides.responses, table, scope, named)
    x = _chosen(sides.rows, table, scope, y.columns)
    facts = {"Formula": " ".join(formula.split())[:200], "y": some(y.columns), "x": some(x.columns)}
    return _covariances({"x": x, "y": y}, facts, nobs)


def named_from_covariance(texts: dict[str, str], cov: Any, nobs: Any, scope: Scope) -> Covariances:
    table = _root_of(cov)
    chosen = dict[str, pd.DataFrame]()
    for name in sorted(texts, key=lambda name: has_dot(texts[name])):
        taken = [x for block in chosen.values() for x in block.columns if has_dot(texts[name])]
        chosen[name] = _chosen(texts[name], table, scope, taken)
    return _covariances({name: chosen[name] for name in texts}, {}, nobs)


def _covariances(chosen: dict[str, pd.DataFrame], facts: dict[str, Any], nobs: Any) -> Covariances:
    axes = {name: Axis(block.columns, "responses") for name, block in chosen.items()}
    size = None if nobs is None else check_count("nobs", nobs, 2)
    sample = "unknown sample size" if size is None else f"{size:,} rows"
    facts = facts | {"Input": f"a covariance matrix, of {sample}"}
    return Covariances(axes, facts, (), [block.to_numpy() for block in chosen.values()], size)


def _root_of(cov: Any) -> Table:
    frame = pd.DataFrame(cov) if isinstance(cov, np.ndarray) else as_frame(cov, "cov")
    if frame.shape[0] != frame.shape[1]:
        raise CPCAError("cov must be a square matrix.")
    order = None
    if not is_default(frame.index):
        order = matching(frame.index, frame.columns, "the rows of cov", "columns")
    with explained("cov must hold finite numbers"):
        matrix = np.asarray_chkfinite(frame if order is None else frame.iloc[order], dtype=float)
    try:
        root = Full.of(matrix, "cov").root.T * (np.diag(matrix) > 0)
    except CPCAError as error:
        raise CPCAError(f"This is not a covariance matrix. {error}") from error
    return Table(pd.DataFrame(root, columns=frame.columns))


def _chosen(text: str, table: Table, scope: Scope, taken: Collection[Any]) -> pd.DataFrame:
    if re.search(r"\b(Condition|Error)\s*\(", text):
        raise CPCAError(
            "With cov, Condition() and Error() are not offered. Pass the data, or a partial "
            "covariance."
        )
    block = read_block(text, table, scope, [label_text(label) for label in taken]).block
    if not isinstance(block, pd.DataFrame) or not block.equals(
        table.frame.reindex(columns=block.columns)
    ):
        raise CPCAError("With cov, a block can only choose among its variables.")
    return block
