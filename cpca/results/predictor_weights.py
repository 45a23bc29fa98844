"""The weights of a design whose columns have labels, such as subject, condition and bin."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from cpca.engine.design_weights import partialled_columns
from cpca.errors import CPCAError, check_level, explained, listing
from cpca.formula.tables.labels import is_default
from cpca.linalg.arrays import Array
from cpca.results.labels import Labeller
from cpca.results.means import level_position

SUBJECT = "subject"
BIN = "bin"


def labelled_terms(labels: Labeller) -> dict[int, pd.MultiIndex]:
    """By their place, the model's terms that are matrices with several levels of column labels."""
    rows = labels.analysis.rows
    encoders = labels.study.encoders
    by_factor = (
        {f.text: coding.labels for f, coding in encoders[0].codings.items()} if encoders else {}
    )
    by_term = {k: by_factor.get(rows.terms[k].label) for k in rows.model}
    return {k: index for k, index in by_term.items() if index is not None}


def tidy_weights(labels: Labeller, weights: pd.DataFrame) -> pd.DataFrame:
    rows = labels.analysis.rows
    terms = labelled_terms(labels)
    if not rows.has_columns:
        raise CPCAError("The row design has no predictors, so there are no predictor weights.")
    weights = weights * np.sqrt(labels.analysis.problem.nobs)
    if not terms:
        return weights.rename_axis("predictor").reset_index()
    first, *others = terms.values()
    if any(other.names != first.names for other in others) or None in first.names:
        raise CPCAError("The levels of the designs' column labels need names, and the same ones.")
    # A column of which nothing is left, as when a subject's scans were all dropped, has no weight.
    has_weight = ~np.isnan(partialled_columns(rows, list(terms), rows.span(rows.fixed))[0])
    frame = first.append(others)[has_weight].to_frame(index=False)
    # As a category, a bin is a factor in a formula. As a number it would be one slope.
    frame = frame.apply(lambda column: pd.Categorical(column, column.unique()))
    places = pd.Index(rows.columns_of(rows.model)).get_indexer(rows.columns_of(list(terms)))
    return pd.concat([frame, weights.iloc[places[has_weight]].reset_index(drop=True)], axis=1)


def curves_and_shapes(tidy: pd.DataFrame, count: int, target: Any) -> tuple[Array, Array]:
    """The mean weights at the target's labels, and the target."""
    known = list(tidy.columns[:-count])
    components = list(tidy.columns[-count:])
    with explained("target must be a matrix of finite numbers, with a column for each shape"):
        frame = pd.DataFrame(target)
        shapes = np.asarray_chkfinite(frame, dtype=float)
    is_unnamed = frame.index.names == [None]
    names = [BIN if BIN in known else known[-1]] if is_unnamed else list(frame.index.names)
    if not set(names) <= set(known):
        raise CPCAError(f"target is indexed by {listing(names)}, not by {listing(known)}.")
    curves = tidy.groupby(names, observed=True)[components].mean()
    if is_unnamed and is_default(frame.index) and len(frame) == len(curves):
        order = np.arange(len(curves))
    else:
        order = pd.Index(curves.index.tolist()).get_indexer(frame.index)
    if len(frame) != len(curves) or len(set(order[order >= 0])) < len(curves):
        raise CPCAError(f"target needs one row for each of {listing(curves.index, 12)}.")
    if not 0 < shapes.shape[1] <= count or not shapes.any(axis=0).all():
        raise CPCAError(f"target needs 1 to {count} shapes, and none that is zero throughout.")
    return curves.to_numpy()[order], shapes


def mean_curves(
    tidy: pd.DataFrame, component: str, names: list[str], reference: Any, alpha: float
) -> tuple[pd.DataFrame, Any]:
    """Means over the subjects with their intervals, and the level that they are measured from."""
    units = [SUBJECT] if SUBJECT in tidy and SUBJECT not in names else []
    cells = tidy.groupby([*names, *units], observed=True)[component].mean()
    zero = None
    if reference is not None:
        levels = list(tidy[names[0]].cat.categories)
        zero = levels[level_position(levels, reference, "reference=")]
        wide = cells.to_frame().T if cells.index.nlevels == 1 else cells.unstack(names[0])
        differences = wide.sub(wide[zero], axis=0).drop(columns=zero)
        cells = differences.melt(ignore_index=False).set_index(names[0], append=True)["value"]
    table = cells.groupby(names, observed=True).agg(["mean", "sem", "count"])
    if len(names) > 1:  # the plot takes every line to have every position
        table = table.reindex(pd.MultiIndex.from_product(map(table.index.unique, names)))
    half = stdtrit(table["count"] - 1, 1 - check_level(alpha) / 2) * table["sem"]
    return table.assign(lower=table["mean"] - half, upper=table["mean"] + half), zero
