"""Which means the interaction plot and the effect plot show."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cpca.errors import CPCAError, check_choice, check_level
from cpca.report.plots import profiles
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.loadings import Loadings
from cpca.report.plots.words import level_words, plain, text
from cpca.results.margins import RESPONSE, Margins
from cpca.results.means import as_names, contrasts_table, level_position, means_table
from cpca.results.observed_cells import observed_cells, within_subject_intervals
from cpca.results.predictor_weights import SUBJECT, mean_curves

_MOST_RESPONSES = 12


@dataclass(frozen=True)
class MeanOptions:
    """The arguments of a plot of means, with their defaults."""

    over: str | None = None
    color: Any = None
    marker: str | None = None
    panel: str | None = None
    raw: bool = False
    interval: str | None = "model"
    alpha: float = 0.05

    @property
    def names(self) -> list[str]:
        """In the order of a table's levels."""
        given = (self.panel, self.color, self.marker, self.over)
        return [name for names in given for name in as_names(names)]

    def profiles(self, table: pd.DataFrame, ylabel: str) -> profiles.Profiles:
        panels = len(as_names(self.panel))
        return profiles.Profiles(table, ylabel, panels, has_marker=self.marker is not None)

    def filled(self, factors: list[str]) -> MeanOptions:
        """Without `over`, the first free factor takes the axis, and the next the colours."""
        lone = [name for name in (self.over, self.marker, self.panel) if name is not None]
        if not all(isinstance(name, str) for name in [*lone, *as_names(self.color)]):
            raise CPCAError(
                "For this plot, over=, marker= and panel= each name a variable, and color= one or "
                "a list of a few."
            )
        check_choice("raw", self.raw, (True, False))
        check_choice("interval", self.interval, ("model", "within", None))
        check_level(self.alpha)
        if self.over is not None:
            return self
        others = [name for name in factors if name not in self.names]
        if not others:
            raise CPCAError("The design has no factor for the axis. Name a variable with over=.")
        return replace(self, over=others[0], color=as_names(self.color) or others[1:2])


def plot_means(canvas: Canvas, margins: Margins, options: MeanOptions) -> Any:
    options = options.filled(margins.factor_names)
    names = options.names
    apart = margins.kept_apart(names)  # several measures, whose scales may differ
    if apart and len(apart[0]) > _MOST_RESPONSES:
        raise CPCAError(
            f"The plot holds {_MOST_RESPONSES} responses, and there are {len(apart[0]):,}. Pass "
            "over='response', or plot the components' effects."
        )
    has_own_scales = bool(apart) and (canvas.is_new or options.panel is not None)
    if apart:
        names = [RESPONSE, *names]
    table = means_table(margins, names, options.alpha)
    cells = observed_cells(margins, names) if options.raw or options.interval == "within" else None
    measure = text(margins.study.blocks[0].recipe.text, 24)
    ylabel = "Mean" if RESPONSE in names or measure == "." else f"Mean {canvas.text(measure)}"
    if cells is not None and options.interval == "within":
        table = within_subject_intervals(table, cells, options.alpha, bool(apart))
        ylabel += f"\nwith {level_words(options.alpha)} within-subject interval"
    elif options.interval is None:
        table = table.assign(lower=float("nan"), upper=float("nan"))
    elif table["lower"].notna().any():
        ylabel += f", with {level_words(options.alpha)} interval"
    shown = options.profiles(table, ylabel)
    if has_own_scales:
        shown = replace(shown, panels=shown.panels + 1, own_scales=True)
    elif options.panel == RESPONSE:
        shown = replace(shown, own_scales=margins.analysis.cols.design.bare)
    if cells is not None and options.raw:
        shown = replace(shown, raw=cells["value"])
    return profiles.means(canvas, shown)


def plot_effects(
    canvas: Canvas,
    margins: Margins,
    own: Collection[str],
    options: MeanOptions,
    title: str,
    reference: Any,
    loadings: Loadings | None,
) -> Any:
    """`own` are the factors of the part's terms, which alone are shown unless others are named."""
    own = {plain(name) for name in own}
    factors = [name for name in margins.factor_names if name in own and name not in options.names]
    options = options.filled(factors or margins.factor_names)
    names = options.names
    zero = None
    if reference is None:
        table = means_table(margins, names, options.alpha).droplevel("component")
        ylabel = f"Mean score on {title}"
    else:
        compared = _compared(options)
        table, zero = _from_reference(margins, names, compared, reference, options.alpha)
        ylabel = f"{title}\nless {canvas.text(plain(compared), 16)} {canvas.text(zero, 16)}"
    if table["lower"].notna().any():
        ylabel += "\n" if reference is None else ", "
        ylabel += f"with {level_words(options.alpha)} interval"
    shown = replace(options.profiles(table, ylabel), zero=zero, shaded=_is_resampled(loadings))
    if options.raw:
        shown = replace(shown, raw=observed_cells(margins, names)["value"].droplevel("component"))
    return profiles.effects(canvas, shown, loadings)


def plot_weights(
    canvas: Canvas,
    tidy: pd.DataFrame,
    component: str,
    options: MeanOptions,
    title: str,
    reference: Any,
    loadings: Loadings | None,
) -> Any:
    """The effect plot of a design with labelled columns: by default bins, by trial type."""
    known = list(tidy.select_dtypes("category").columns)
    others = [name for name in known[::-1] if name not in (*options.names, SUBJECT)]
    options = options.filled(others or known)
    names = options.names
    for name in names:
        check_choice("With these predictor weights, each factor of the plot", name, known)
    if options.raw:
        raise CPCAError("Predictor weights have no raw data. Use color='subject' for each one's.")
    first = names[0] if reference is None else _compared(options)
    compared_first = [first, *(name for name in names if name != first)]
    table, zero = mean_curves(tidy, component, compared_first, reference, options.alpha)
    ylabel = f"Predictor weight on {title}"
    ylabel += "" if zero is None else f", less {canvas.text(zero, 16)}"
    if table["lower"].notna().any():
        ylabel += f"\nwith {level_words(options.alpha)} interval over subjects"
    table = table.reorder_levels(names) if len(names) > 1 else table
    shown = replace(options.profiles(table, ylabel), zero=zero, shaded=_is_resampled(loadings))
    return profiles.effects(canvas, shown, loadings)


def _is_resampled(loadings: Loadings | None) -> bool:
    return loadings is not None and "lower" in loadings.table


def _compared(options: MeanOptions) -> str:
    """The factor of which `reference` is a level."""
    colours = as_names(options.color)
    if len(colours) > 1 or options.raw:
        raise CPCAError("With reference=, color= names one variable, and there are no raw data.")
    return colours[0] if colours else str(options.over)


def _from_reference(
    margins: Margins, names: list[str], compared: str, reference: Any, alpha: float
) -> tuple[pd.DataFrame, Any]:
    """Each level's difference from the reference, within the other factors; and that level."""
    by = [name for name in names if name != compared]
    levels = [list(levels.labels) for levels, _ in margins.variables([*by, compared])][:-1]
    zero = levels[-1].pop(level_position(levels[-1], reference, "reference="))
    table = contrasts_table(margins, compared, by, reference, None, "none", alpha)
    table = table.rename(columns={"estimate": "mean"})
    if not by:
        return table.set_axis(pd.Index(levels[0], name=compared)), zero
    table = table.set_axis(pd.MultiIndex.from_product(levels, names=[*by, compared]))
    by_name = dict(zip([*by, compared], levels, strict=True))
    order = pd.MultiIndex.from_product([by_name[name] for name in names], names=names)
    return table.reorder_levels(names).reindex(order), zero
