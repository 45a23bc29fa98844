"""Which means the interaction plot and the effect plot show."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cpca.errors import CPCAError, check_choice
from cpca.report.plots import profiles
from cpca.report.plots.canvas import text
from cpca.results.margins import RESPONSE, Margins
from cpca.results.means import as_names, contrasts_table, level_position, means_table
from cpca.results.predictor_weights import SUBJECT, mean_curves


def plot_means(margins: Margins, over: str | None, color: Any, alpha: float, ax: Any) -> Any:
    names = _factors(margins, over, color)
    if margins.kept_apart(names):  # several measures, whose scales may differ
        if ax is None:
            table = means_table(margins, names, alpha)
            return profiles.panels(table, RESPONSE, f"Mean, with {_level(alpha)} interval")
        names = [RESPONSE, *names]
    table = means_table(margins, names, alpha)
    measure = "" if RESPONSE in names else f" {text(margins.study.blocks[0].recipe.text, 24)}"
    measure = "" if measure == " ." else measure
    return profiles.means(table, f"Mean{measure}, with {_level(alpha)} interval", ax)


def plot_effects(
    margins: Margins,
    loadings: pd.Series,
    title: str,
    factors: tuple[str | None, Any],
    reference: Any,
    bars: int,
    alpha: float,
    ax: Any,
    limits: pd.DataFrame | None = None,
) -> Any:
    """`limits` are the loadings' intervals, from a bootstrap that also gave the means theirs."""
    names = _factors(margins, *factors)
    zero = None
    if reference is None:
        table = means_table(margins, names, alpha).droplevel("component")
        ylabel = f"Mean score on {title}"
    else:
        if len(names) > 2:
            raise CPCAError("With reference=, color= names one variable.")
        labels = list(margins.variables(names[:1])[0][0].labels)
        zero = labels.pop(level_position(labels, reference, "reference="))
        table = contrasts_table(margins, names[0], names[1:], reference, None, "none", alpha)
        table = table.droplevel("component").rename(columns={"estimate": "mean"})
        if len(names) > 1:  # a line for each level, over the other factor
            order = [
                k for start in range(len(labels)) for k in range(start, len(table), len(labels))
            ]
            over = table.index.unique(0)
            table = table.iloc[order].set_axis(
                pd.MultiIndex.from_product([labels, over], names=names)
            )
        else:
            table = table.set_axis(pd.Index(labels, name=names[0]))
        ylabel = f"{title}, less {text(names[0], 16)} {text(zero, 16)}"
    if table["lower"].notna().any():
        ylabel += f"\nwith {_level(alpha)} interval"
    return profiles.effects(table, ylabel, loadings, bars, ax, zero, limits)


def plot_weights(
    tidy: pd.DataFrame,
    loadings: pd.Series,
    title: str,
    factors: tuple[str | None, Any],
    reference: Any,
    bars: int,
    alpha: float,
    ax: Any,
    limits: pd.DataFrame | None = None,
) -> Any:
    """The effect plot of a design with labelled columns: by default bins, by trial type."""
    over = factors[0]
    colours = as_names(factors[1])
    known = list(tidy.select_dtypes("category").columns)
    if over is None:
        others = [name for name in known[::-1] if name not in (*colours, SUBJECT)] or known
        over = others[0]
        colours = colours or others[1:2]
    for name in (*colours, over):
        check_choice("With these predictor weights, over= or color=", name, known)
    table, zero = mean_curves(tidy, str(loadings.name), [*colours, over], reference, alpha)
    ylabel = f"Predictor weight on {title}"
    ylabel += "" if zero is None else f", less {text(zero, 16)}"
    if table["lower"].notna().any():
        ylabel += f"\nwith {_level(alpha)} interval over subjects"
    return profiles.effects(table, ylabel, loadings, bars, ax, zero, limits)


def _factors(margins: Margins, over: str | None, color: Any) -> list[str]:
    """The colour's, if any, and then the axis'. By default, the designs' first two factors."""
    colours = as_names(color)
    if not all(isinstance(name, str) for name in colours) or len(colours) > 3:
        raise CPCAError("For this plot, color= is the name of a variable, or a list of a few.")
    if over is None:
        others = [name for name in margins.factor_names if name not in colours]
        if not others:
            raise CPCAError("The design has no factor for the axis. Name a variable with over=.")
        over = others[0]
        colours = colours or others[1:2]
    return [*colours, over]


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.4g}%"
