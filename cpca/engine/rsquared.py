"""R², its adjustment, and the commonality of sets of terms."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from cpca.engine.chance_inertia import is_permuted, left_by_chance, left_by_so_many
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, Trait, limit_on
from cpca.engine.projection import project
from cpca.engine.side import Side
from cpca.engine.term_spaces import with_margins
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import Columns
from cpca.linalg.progress import progress
from cpca.linalg.subset_sums import subset_sums
from cpca.linalg.subspace import Subspace


class Fraction(NamedTuple):
    df_rows: int  # 0 for a shared fraction, which is a difference and has none
    rsquared: float
    rsquared_adj: float


def rsquared(
    analysis: ExternalAnalysis, terms: Sequence[int], cols: Subspace, given: Sequence[int] = ()
) -> tuple[float, float]:
    """The share of the total that `terms` add to the conditions: raw, and adjusted as in vegan."""
    rows = analysis.rows
    fixed = [*rows.fixed, *given]
    raw = project(analysis, rows.span(terms, fixed), cols).ss
    before = rows.rest(fixed)
    after = rows.rest([*fixed, *terms])
    adjusted = _unexplained(analysis, before, cols) - _unexplained(analysis, after, cols)
    return float(ratio(raw, analysis.total_ss)), adjusted


def rsquared_of_subsets(
    analysis: ExternalAnalysis, subsets: Array, cols: Subspace, given: Sequence[int] = ()
) -> Array:
    """`rsquared` for each row of `subsets`, which says whether it holds each term of the design."""
    rows = analysis.rows
    fixed = [*rows.fixed, *given]
    terms = np.flatnonzero(subsets.any(axis=0)).tolist()
    whole = rows.span(terms, fixed)
    is_adjusted = not limit_on(Offer.ADJUSTED_RSQUARED, analysis.traits)
    has_own_chance = is_adjusted and Trait.COUNTS in analysis.traits and is_permuted(analysis)
    has_few_columns = not whole.bulks and rows.design.constraints is None
    with progress(len(subsets), "subsets") as advance:
        if has_own_chance or not has_few_columns:
            shares = []
            for subset in subsets:
                shares.append(rsquared(analysis, np.flatnonzero(subset).tolist(), cols, given))
                advance(1)
            return np.array(shares)
        located = (rows.located([k]) for k in terms)
        blocks = [Columns(whole.read(values), floors) for values, floors in located]
        products = _products(analysis, whole, cols)
        sums, ranks = subset_sums(blocks, products, subsets[:, terms], advance)
    raw = ratio(sums, analysis.total_ss)
    if not is_adjusted:
        return np.column_stack([raw, np.full(len(raw), np.nan)])
    before = rows.rest(fixed)
    dfs, places = np.unique(rows.df(rows.total) - rows.df(before) + ranks, return_inverse=True)
    by_chance = np.array([_left_by_so_many(analysis, df) for df in dfs])[places]
    left = ratio(project(analysis, before, cols).ss - sums, by_chance * analysis.total_ss)
    return np.column_stack([raw, _unexplained(analysis, before, cols) - left])


def _left_by_so_many(analysis: ExternalAnalysis, df: int) -> float:
    """The share that random predictors leave, where only their df matter."""
    if Trait.COUNTS in analysis.traits:
        return left_by_so_many(analysis, df)
    total = analysis.rows.df(analysis.rows.total)
    return float(ratio(total - df, total))


def _products(analysis: ExternalAnalysis, rows: Subspace, cols: Subspace) -> Array:
    """The cross-product of the data's coordinates on the axes of `rows`, within `cols`."""
    data = analysis.data_for(rows)
    if Trait.DISTANCES in analysis.traits:  # whose coordinates are a cross-product already
        return rows.read(rows.read(data.inner).T)
    side = analysis.cols
    white = side.metric.whiten(side.project(cols, rows.read(data.inner).T))
    return np.asarray(white.T @ white)


def _unexplained(analysis: ExternalAnalysis, left: Subspace, cols: Subspace) -> float:
    """1 - adjusted R²: the share that is left, over what as many random predictors would leave."""
    rows = analysis.rows
    if limit_on(Offer.ADJUSTED_RSQUARED, analysis.traits):
        return np.nan
    if Trait.COUNTS in analysis.traits:
        by_chance = left_by_chance(analysis, left)
    else:
        by_chance = _left_by_so_many(analysis, rows.df(rows.total) - rows.df(left))
    return float(ratio(project(analysis, left, cols).ss, by_chance * analysis.total_ss))


def uncentred_mean(rows: Side) -> list[int]:
    """With center=False the intercept is a model term, and it is fitted before every set."""
    return [k for k in rows.model if not rows.terms[k].factors]


def commonality(
    analysis: ExternalAnalysis, sets: Sequence[Sequence[int]], cols: Subspace
) -> tuple[dict[tuple[int, ...], Fraction], Fraction]:
    """By the positions of some sets, what those share and no others do; and what none explains."""
    rows = analysis.rows
    mean = uncentred_mean(analysis.rows)
    sets = [[k for k in with_margins(rows, terms) if k not in mean] for terms in sets]
    fixed = rows.fixed + mean
    every = range(len(sets))
    groups = [group for size in range(len(sets) + 1) for group in combinations(every, size)]
    terms = {group: sorted({k for one in group for k in sets[one]}) for group in groups}
    shares = {group: np.array(rsquared(analysis, terms[group], cols, mean)) for group in groups}
    fractions = {}
    for chosen in groups[1:]:
        # Inclusion and exclusion: what these sets share, given all the others.
        others = tuple(one for one in every if one not in chosen)
        supersets = [group for group in groups if set(others) <= set(group)]
        share = np.sum([(-1) ** (len(s) - len(others) + 1) * shares[s] for s in supersets], axis=0)
        df = rows.df(rows.span(sets[chosen[0]], fixed + terms[others])) if len(chosen) == 1 else 0
        fractions[chosen] = Fraction(df, *share)
    left = rows.rest(fixed + terms[groups[-1]])
    raw = project(analysis, left, cols).ss / analysis.total_ss
    return fractions, Fraction(rows.df(left), raw, _unexplained(analysis, left, cols))
