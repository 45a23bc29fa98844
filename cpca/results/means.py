"""Marginal means, and contrasts among them, as tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cpca.arguments import ContrastAdjustment, Factors, Interaction, NamedContrasts
from cpca.errors import CPCAError, check_choice, check_level, show, warn
from cpca.inference.parametric import simultaneous
from cpca.inference.parametric.linear_estimates import Estimates
from cpca.linalg.arrays import Array, check_fits, ratio
from cpca.report.doubts import warn_of
from cpca.results.contrast_weights import Family, family_of, level_position, pair_label
from cpca.results.margins import Margins
from cpca.results.mean_grid import MeanGrid

__all__ = ["as_names", "contrasts_table", "level_position", "means_table", "pair_label"]


def means_table(margins: Margins, factors: Sequence[str], alpha: float) -> pd.DataFrame:
    grid = MeanGrid(margins, list(factors), [])
    estimates = grid.means()
    _warn_if_not_estimable(margins, estimates)
    half = stdtrit(estimates.df, 1 - check_level(alpha) / 2) * estimates.se
    limits = {"lower": estimates.value - half, "upper": estimates.value + half}
    columns = {"mean": estimates.value, "se": estimates.se, "df": estimates.df}
    return _frame(columns | limits, grid.index_levels)


def contrasts_table(
    margins: Margins,
    factor: Factors,
    by: Factors | None,
    reference: Any,
    coefficients: NamedContrasts | None,
    adjust: ContrastAdjustment,
    alpha: float,
    interaction: Interaction | None = None,
) -> pd.DataFrame:
    check_choice("adjust", adjust, get_args(ContrastAdjustment))
    check_level(alpha)
    if not as_names(factor):
        raise CPCAError("contrasts() needs a factor whose levels it compares.")
    grid = MeanGrid(margins, as_names(by), as_names(factor))
    family = family_of(grid.compared, reference, coefficients, interaction)
    _check_adjustment(adjust, family)
    estimates = grid.contrasts(family.weights)
    _warn_if_not_estimable(margins, estimates)
    is_fixed = (estimates.value == 0) & np.isnan(estimates.df)
    if is_fixed.any() and (coefficients is not None or interaction is not None):
        warn(
            "The model fixes some of these contrasts at 0, so they have no test. To test them, put "
            "the interaction in the formula, or write a numeric variable as a factor, with C()."
        )
    doubts = grid.doubts(family.weights, estimates)
    warn_of(((":".join(as_names(factor)), one) for one in doubts), "contrasts")
    t = ratio(estimates.value, estimates.se)
    p_adjusted, critical = _adjusted(grid, family, estimates, adjust, alpha)
    columns = {
        "estimate": estimates.value,
        "se": estimates.se,
        "df": estimates.df,
        "t": t,
        "PR(>|t|)": 2 * stdtr(estimates.df, -np.abs(t)),
        "p_adj": p_adjusted,
        "lower": estimates.value - critical * estimates.se,
        "upper": estimates.value + critical * estimates.se,
    }
    # The `by` levels come first, then the contrast, and last any response.
    place = len(as_names(by))
    levels = grid.index_levels
    levels[place:place] = family.labels
    shaped = {
        name: np.moveaxis(values.reshape(-1, *grid.shape), 0, place)
        for name, values in columns.items()
    }
    table = _frame(shaped, levels)
    if "poly" in family.kinds:
        names = _frame({"place": np.arange(len(family.weights))}, family.labels).index
        table.attrs["weights"] = {
            name: dict(zip(family.cells, weights.tolist(), strict=True))
            for name, weights in zip(names, family.weights, strict=True)
        }
    return table


def as_names(given: Factors | None) -> list[str]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]  # type: ignore[list-item]


def _check_adjustment(adjust: ContrastAdjustment, family: Family) -> None:
    if adjust == "tukey" and family.kinds != ["pairwise"]:
        remedy = "dunnett" if "reference" in family.kinds else "holm"
        raise CPCAError(
            "Tukey's adjustment is for all the pairs of some means, and these contrasts are "
            f"another family. Use adjust={remedy!r}."
        )
    if adjust == "dunnett" and "reference" not in family.kinds:
        remedy = "Use adjust='holm'."
        if family.kinds == ["pairwise"] and family.labels[0][0] == "contrast":
            remedy = f"Name the control, as in reference={show(family.cells[0])}."
        raise CPCAError(
            "Dunnett's adjustment is for comparisons with a reference level, and these contrasts "
            f"have none. {remedy}"
        )


def _adjusted(
    grid: MeanGrid, family: Family, estimates: Estimates, adjust: ContrastAdjustment, alpha: float
) -> simultaneous.Simultaneous:
    t = ratio(estimates.value, estimates.se)
    weights = family.weights
    if adjust == "tukey":
        return simultaneous.tukey(t, estimates.df, weights, alpha)
    if adjust != "dunnett":
        return simultaneous.from_p_values(t, estimates.df, adjust, alpha)
    if len(weights) == 1:
        return simultaneous.from_p_values(t, estimates.df, "none", alpha)
    size = len(weights) ** 2 * max(t.shape[1], weights.shape[1])
    check_fits(size, "Dunnett's adjustment", "Use adjust='holm'.")
    first, second = np.triu_indices(len(weights), 1)
    differences = grid.contrasts(weights[first] - weights[second])
    correlations = simultaneous.correlations_from(estimates.se, differences.se)
    return simultaneous.dunnett(t, estimates.df, correlations, alpha)


def _warn_if_not_estimable(margins: Margins, estimates: Estimates) -> None:
    if np.isnan(estimates.value).any():
        warn(
            "Some of these are not estimable, and are NaN: they need a combination of levels "
            f"that the data lack. {margins.remedy_for_unknown}"
        )


def _frame(columns: Mapping[str, Array], index: list[tuple[str, list[Any]]]) -> pd.DataFrame:
    table = {name: np.ravel(values) for name, values in columns.items()}
    levels = [pd.Index(labels, name=name, tupleize_cols=False) for name, labels in index]
    if len(levels) < 2:
        return pd.DataFrame(table, levels[0] if levels else ["All"])
    # The levels keep their own order, in which pandas can look them up without sorting.
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    return pd.DataFrame(table, pd.MultiIndex(levels, list(codes), names=[n for n, _ in index]))
