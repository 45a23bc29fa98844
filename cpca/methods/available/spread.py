"""Groups that differ in spread, where each response has rows of its own."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cpca.arguments import TestType
from cpca.engine.anova_lines import TOTAL
from cpca.engine.own_rows import OwnFits
from cpca.errors import listing
from cpca.inference.diagnostics.unequal_spread import Finding, is_liberal
from cpca.inference.parametric.sandwich import sandwich_of_rows
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.progress import progress
from cpca.linalg.tolerances import EXACT_FIT
from cpca.methods.available.tables import GapLabeller

_MANY_ROWS = 30  # that carry each df of a term
_SAFE = 0.02
_MOST_RESPONSES = 200  # of more, so many tell as much of the rows' spread


def unequal_spread(terms: Iterable[str], call: str) -> str:
    return (
        f"The p of {listing(terms)} may be much too small: the rows that weigh most in it, such as "
        f"those of a small group or of one with many gaps, have the larger spread. Use {call}."
    )


def whitened_residuals(
    fits: OwnFits, chosen: Array | slice = slice(None)
) -> tuple[Array, Array, Array]:
    """Of one individual of each row, with NaN for a gap; their leverages; and the mean squares."""
    weights = _weights(fits)
    residuals = fits.residuals(fits.columns.shape[1])[:, chosen] * np.sqrt(weights)[:, None]
    residuals[fits.observed.seen[:, chosen] * weights[:, None] == 0] = np.nan
    return residuals, weights[:, None] * fits.leverages(chosen), fits.mean_squares[chosen]


def liberal_terms(labels: GapLabeller, table: pd.DataFrame, typ: TestType) -> list[str]:
    """Those whose significant F in this table may be owed to the spreads."""
    fits = labels.unscaled
    chosen = np.argsort(-labels.mean_squares)[:_MOST_RESPONSES]
    shares = ratio(labels.mean_squares[chosen], labels.mean_squares[chosen].sum(), 0)
    lines = {k: table.loc[labels.analysis.rows.terms[k].label, TOTAL] for k in labels.tested_terms}
    significant = [term for term, line in lines.items() if line["PR(>F)"] <= 0.05]
    if not significant:
        return []
    whitened = whitened_residuals(fits, chosen)
    liberal = []
    for term in significant:
        line = lines[term]
        squares = labels.squared_rows(term, typ, chosen)
        width = float(labels.sums(term, typ).df.mean())
        if _is_liberal(fits, whitened, squares, shares, width, labels.dimensions, line["F"]):
            liberal.append(labels.analysis.rows.terms[term].label)
    return liberal


def doubtful_responses(
    labels: GapLabeller, terms: list[int], typ: TestType, table: pd.DataFrame
) -> list[str]:
    """A warning of the findings by response that a few rows of large spread may have made.

    Signs allow for unequal spread only roughly in a small group. Calibration: "gaps, Max-T, SD 3".
    """
    fits = labels.unscaled
    is_borderline = table["p_adj"].between(_SAFE, 0.05, "right").to_numpy()
    if not is_borderline.any():
        return []
    chosen = np.argsort(-labels.mean_squares)[:_MOST_RESPONSES]
    tested = labels.tested(terms, typ)
    squares = np.sum(tested.fits.own_columns(tested.start, chosen) ** 2, axis=2)
    leverages = squares * _weights(fits)[:, None]
    repeats = fits.observed.repeats
    carriers = np.nanmedian(ratio((repeats @ leverages) ** 2, repeats @ leverages**2))
    shares = np.full(len(chosen), 1 / len(chosen))
    whitened = whitened_residuals(fits, chosen)
    width = float(tested.df.mean())
    f = float(table["F"][is_borderline].min())
    if carriers >= _MANY_ROWS * width or not _is_liberal(
        fits, whitened, squares, shares, width, 1, f
    ):
        return []
    return [
        f"The p of {listing(table.index[is_borderline])} may be too small by half: it rests on a "
        f"few rows that have the larger spread. Count only a p_adj of {_SAFE} or less."
    ]


def is_liberal_contrast(fits: OwnFits, combination: Array, response: int, f: float) -> bool:
    """Of a significant contrast in one response. All the responses tell of the rows' spread."""
    others = np.argsort(-fits.mean_squares)[:_MOST_RESPONSES]
    chosen = np.union1d(others[fits.mean_squares[others] > 0], [response])
    read = combination @ fits.turn[chosen]
    squares = np.einsum("ipc,pc->ip", fits.own_columns(0, chosen), read) ** 2
    squares = ratio(squares, fits.observed.masses @ squares, 0)
    shares = np.full(len(chosen), 1 / len(chosen))
    return _is_liberal(fits, whitened_residuals(fits, chosen), squares, shares, 1, 1, f)


def robust_errors(fits: OwnFits, combinations: Array) -> tuple[Array, Array]:
    """For columns of coordinates and each response, the sandwich's standard error and its df."""
    observed = fits.observed
    row_of = np.repeat(np.arange(len(fits.y)), observed.repeats.astype(int))
    root = np.sqrt(_weights(fits))[:, None]
    residuals = fits.residuals(fits.columns.shape[1]) * root
    variances, dfs = np.full((2, combinations.shape[1], fits.y.shape[1]), np.nan)
    patterns = np.unique(observed.seen.T, axis=0, return_inverse=True)[1].ravel()
    with progress(int(patterns.max()) + 1, "patterns of gaps") as advance:
        for responses in pd.Series(patterns).groupby(patterns).indices.values():
            first = responses[0]
            rows = row_of[observed.seen[row_of, first] > 0]
            turn = fits.turn[first][:, fits.is_kept[first]]
            model = (fits.columns * root)[rows] @ turn
            read = turn.T @ combinations
            lengths = np.linalg.norm(read, axis=0)
            own, dfs[:, responses] = sandwich_of_rows(
                model, model @ ratio(read, lengths, 0), residuals[np.ix_(rows, responses)]
            )
            variances[:, responses] = own * lengths[:, None] ** 2
            advance(1)
    return np.sqrt(variances), dfs


def _weights(fits: OwnFits) -> Array:
    return np.asarray(ratio(fits.observed.masses, fits.observed.repeats, 0))


def _is_liberal(
    fits: OwnFits,
    whitened: tuple[Array, Array, Array],
    squares: Array,
    shares: Array,
    width: float,
    dimensions: float,
    f: float,
) -> bool:
    """`squares` are those of the tested columns, rows by chosen responses, which have `shares`."""
    residuals, leverages, mean_squares = whitened
    left = np.where(leverages < 1 - EXACT_FIT, 1 - leverages, 0)
    relative = ratio(residuals**2, left * mean_squares)
    counted = np.where(np.isnan(relative), 0, shares)
    variances = ratio(np.nansum(relative * counted, axis=1), counted.sum(axis=1))
    weights = _weights(fits)
    on_term = weights * np.sum(squares * counted, axis=1)
    where_seen = ratio(on_term, weights * counted.sum(axis=1))
    rows = np.repeat(np.arange(len(weights)), fits.observed.repeats.astype(int))
    rows = rows[np.isfinite(variances[rows])]
    if len(rows) < 4 or not on_term[rows].any():
        return False
    inflation = float(np.average(variances[rows], weights=on_term[rows]))
    pairs = np.column_stack([where_seen, variances])[rows]
    return is_liberal(pairs, on_term[rows], inflation, width, lambda: dimensions, Finding(f))
