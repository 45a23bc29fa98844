"""The layers of the maps of a set of components, as plain tables for `report/plots` to draw."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, fdtri

from cpca.engine.design import CONDITION, MODEL, Design
from cpca.engine.design_weights import widest_columns
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.errors import CPCAError, check_choice, check_count, warn
from cpca.formula.designs.grid import Levels
from cpca.formula.intake.study import Study
from cpca.formula.tables.labels import is_default
from cpca.linalg.arrays import Array, dense
from cpca.linalg.groups import crossed, group_means
from cpca.report.plots.colours import BLUE, GREEN, GREY, INK, PURPLE, RED
from cpca.report.plots.layers import Layer
from cpca.report.plots.words import plain, spelled
from cpca.results.bootstrap import covariances, is_bootstrap_of, shifts
from cpca.results.scalings import Scaling

RESIDUAL_AXIS = "Residual PC1"
LAYERS = ("rows", "responses", "predictors", "centroids", "traits")


class WithResidual:
    """The tables of one constrained component, with the first residual one beside it."""

    def __init__(self, constrained: Any, residual: Any) -> None:
        self._pair = constrained, residual

    def __getattr__(self, name: str) -> Any:
        first, second = (getattr(components, name) for components in self._pair)
        if first.ndim == 1:
            return pd.concat([first, second.set_axis([RESIDUAL_AXIS])])
        return first.assign(**{RESIDUAL_AXIS: second.to_numpy()[:, 0]})


@dataclass(frozen=True)
class View:
    """The components to show, and how to dress them."""

    study: Study
    analysis: ExternalAnalysis
    names: list[str]
    color: Any = None
    labels: int | None = None
    bootstrap: Any = None
    alpha: float = 0.05
    terms: tuple[int, ...] = ()  # the row terms of the part, if it has any
    design: Design | None = None  # of the rows, where that is not the analysis' own
    arrows: Array | None = None  # likewise, which of the `g_loadings` are those of numbers
    marker: Any = None
    response_color: Any = None
    named_by: str | None = None  # a variable of the responses, or else of the rows

    def cov(self, table: str, factors: Any = 1.0, fold: Array | None = None) -> Array | None:
        if self.bootstrap is None or table not in self.bootstrap.keys():
            return None
        names = [name for name in self.names if name != RESIDUAL_AXIS]
        factors = np.broadcast_to(factors, len(self.names))[: len(names)]
        return covariances(self.bootstrap, table, names, fold) * np.outer(factors, factors)

    def shifts(self, table: str, factors: Any = 1.0) -> Array | None:
        """From each point to the centre of its region."""
        if self.bootstrap is None or table not in self.bootstrap.keys():
            return None
        moved = shifts(self.bootstrap, table).reindex(columns=self.names, fill_value=0.0)
        return np.asarray(moved.to_numpy() * factors)

    def centroid_cov(self, points: pd.DataFrame, codes: Array) -> Array | None:
        """Widened so that a normal region is Hotelling's, which allows for a small group."""
        samples = None if self.bootstrap is None else self.bootstrap._inferences.samples
        if samples is None:
            return None
        values = points.drop(columns=RESIDUAL_AXIS, errors="ignore").to_numpy()
        covariances, df = samples.group_covariances(values, codes, self.analysis.rows.metric.masses)
        width = values.shape[1]
        left = np.where(df - width + 1 > 0.5, df - width + 1, np.nan)
        bound = width * df / left * fdtri(width, left, 1 - self.alpha)
        return np.asarray(covariances * (bound / chdtri(width, self.alpha))[:, None, None])

    def variable(self, given: Any, argument: str, side: str = "rows") -> pd.Series | None:
        if given is None:
            return None
        if side == "cols" and isinstance(given, str) and not self.study.columns.names:
            raise CPCAError(
                f"{argument}={given!r} names a variable of the responses, but this fit has no "
                f"table of them. Pass a Series that is indexed by the responses, as in "
                f"taxa[{given!r}]."
            )
        each = self.study.grouping(given, argument, side)
        if len(each) == 1:
            return each[0].infer_objects()
        codes = crossed(*(Levels.of(str(one.name), one).codes for one in each))
        firsts = np.unique(codes, return_index=True)[1]
        cells = [spelled(tuple(one.iloc[k] for one in each)) for k in firsts]
        name = ", ".join(str(one.name) for one in each)
        return pd.Series(pd.Categorical.from_codes(codes, cells), name=name)

    @property
    def response_names(self) -> pd.Index:
        """Without the stem that they share, unless a bare number would be left."""
        cols = self.study.cols
        is_named = cols.stem and not any(label[:1].isdigit() for label in cols.short)
        names = cols.short if is_named else cols.labels
        if Trait.ITEMS in self.analysis.traits:
            names = names.map(plain)
        if self.named_by is not None and self.named_by in self.study.columns:
            return _renamed(names, self.study.variable(self.named_by, "labels", "cols"))
        return names

    def responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.set_axis(self.response_names)

    def rows(self, scores: pd.DataFrame, name: str) -> Layer:
        count = len(scores) if len(scores) <= 35 and not is_default(self.study.rows.full) else 0
        if self.named_by is not None and self.named_by not in self.study.columns:
            scores = scores.set_axis(_renamed(scores.index, self.variable(self.named_by, "labels")))
            count = min(len(scores), 200)
        return Layer(
            name,
            scores,
            GREY,
            labels=0 if self.labels == 0 else count,
            groups=self.variable(self.color, "color"),
            role="rows",
            shapes=self.variable(self.marker, "marker"),
        )


def chosen_axes(components: Any, x: int, y: int, bootstrap: Any) -> list[str]:
    every = list(components.ss.index)
    chosen = [check_count("x", x), check_count("y", y)]
    if len(every) == 1 and y == 2:  # the default, where there is no second component
        del chosen[1]
    if max(chosen) > len(every):
        raise CPCAError(f"Cannot plot component {max(chosen)}: there are {len(every)}.")
    if bootstrap is not None and not is_bootstrap_of(bootstrap, components):
        raise CPCAError("bootstrap= must be what bootstrap() of these same components returned.")
    return [every[k - 1] for k in chosen]


def biplot(
    view: View, components: Any, scaling: Scaling, scores: str, as_points: bool = False
) -> list[Layer]:
    check_choice("scores", scores, ("wa", "lc"))
    responses = Layer(
        "Responses",
        view.responses(components.loadings[view.names]) * scaling.responses,
        RED,
        None,
        view.labels,
        view.variable(view.response_color, "response_color", "cols"),
        view.cov("loadings", scaling.responses),
        view.shifts("loadings", scaling.responses),
        stretch=scaling.is_relative,
        role="responses",
    )
    if as_points:
        responses = replace(responses, name="Columns", marker="^", stretch=False)
    arrows = _predictors(view, components, scaling.predictors)
    traits = _traits(view, components, responses, scaling.traits)
    if view.analysis.lazy_row_chunks:
        warn("The scores of Dask input are lazy, so the rows and their centroids are left out.")
        return [responses, arrows, *traits]
    table = components.wa_scores if scores == "wa" else components.scores
    points = table[view.names] * scaling.rows
    rows = view.rows(points, "Rows")
    if scores == "lc" or not view.analysis.rows.model:
        spread = np.sqrt(components.eigenvalues[view.names].to_numpy())
        rows = replace(rows, cov=view.cov("row_coordinates", scaling.rows / spread))
    scattered = None if view.bootstrap is None else components.wa_scores[view.names] * scaling.rows
    return [rows, responses, arrows, _centroids(view, points, scattered), *traits]


def group_centres(
    points: pd.DataFrame,
    groupings: Mapping[str, pd.Categorical],
    weights: Array,
    prefixed: bool = False,
) -> dict[str, pd.DataFrame]:
    """By factor, its levels' mean points under the names that a map gives them."""
    # Levels are named alone, unless it would be unclear whose they are.
    levels = [level for groups in groupings.values() for level in groups.categories]
    is_clear = all(isinstance(level, str) and not level.isdigit() for level in levels)
    if len(groupings) > 1:
        is_clear = is_clear and len(set(levels)) == len(levels) and min(map(len, levels)) > 1
    centres = {}
    for factor, groups in groupings.items():
        means = group_means(points.to_numpy(), groups.codes.astype(int), weights)
        if np.nanmax(np.abs(means)) <= 1e-8 * points.abs().max(axis=None):
            continue  # as in a residual part, where every centroid is at the origin
        prefix = "" if is_clear and not prefixed else f"{plain(factor)}: "
        names = [prefix + spelled(level) for level in groups.categories]
        centres[factor] = pd.DataFrame(means, names, points.columns)
    return centres


def _centroids(view: View, points: pd.DataFrame, scattered: pd.DataFrame | None) -> Layer:
    """`scattered` are the scores whose resampled means give the regions."""
    terms = view.analysis.rows.terms if view.design is None else view.design.terms
    # A condition has been removed, and so has a term outside the part.
    own = [terms[k] for k in view.terms] or [term for term in terms if term.role == MODEL]
    shown = {name for term in own for name in term.factors}
    shown -= {name for term in terms if term.role == CONDITION for name in term.factors}
    groupings = {name: groups for name, groups in view.study.groupings.items() if name in shown}
    colours = view.variable(view.color, "color")
    if not groupings and scattered is not None and colours is not None:
        if colours.nunique() <= 20 and colours.notna().all():
            groupings = {str(colours.name): pd.Categorical(colours).remove_unused_categories()}
    centres = group_centres(points, groupings, view.analysis.rows.metric.masses)
    cov = None
    if scattered is not None:
        regions = [view.centroid_cov(scattered, groupings[f].codes.astype(int)) for f in centres]
        known = [region for region in regions if region is not None]
        cov = np.concatenate(known) if known else None
    return Layer(
        "Centroids",
        _stacked(centres, points),
        INK,
        "X",
        view.labels,
        groups=_coloured_levels(centres, groupings, colours),
        cov=cov,
        centres_of="rows",
    )


def _coloured_levels(
    centres: Mapping[str, pd.DataFrame],
    groupings: Mapping[str, pd.Categorical],
    colours: pd.Series | None,
) -> pd.Series | None:
    """For each centroid, the level of `colours` that has the very same points, if there is one."""
    if colours is None:
        return None
    levels: list[str | None] = []
    for factor in centres:
        groups = groupings[factor]
        by_group = pd.Series(colours.to_numpy()).groupby(groups.codes)
        is_same = by_group.nunique().max() == 1 and colours.nunique() == len(groups.categories)
        levels += map(spelled, by_group.first()) if is_same else [None] * len(groups.categories)
    return pd.Series(levels, dtype=object) if any(levels) else None


def _stacked(centres: Mapping[str, pd.DataFrame], points: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(centres.values()) if centres else points[:0]


def _traits(view: View, components: Any, responses: Layer, factor: Array) -> list[Layer]:
    """The column design's numbers as arrows, and its factors as centroids of the responses."""
    cols = view.analysis.cols
    if not cols.model or not cols.has_columns:
        return []
    terms = [cols.terms[k] for k in cols.model]
    table = components.h_loadings[view.names] * factor
    arrows = _arrows(view, table, "h_loadings", factor, _are_numbers(terms))
    factors = {plain(name) for term in terms for name in term.categorical}
    groupings = {}
    for name in [*view.study.column_variables, *view.study.scoped_column_variables]:
        if name in factors:
            values = view.study.scoped_column_variables.get(name)
            if values is None:
                values = view.study.variable(name, name, "cols")
            groups = pd.Categorical(values).remove_unused_categories()
            if len(groups.categories) < len(groups):  # else its levels are the responses themselves
                groupings[name] = groups
    centres = group_centres(responses.points, groupings, cols.metric.masses)
    return [
        replace(arrows, name="Column variables", colour=GREEN, role="traits"),
        Layer(
            "Column centroids",
            _stacked(centres, responses.points),
            PURPLE,
            "P",
            view.labels,
            groups=_coloured_levels(centres, groupings, responses.groups),
            stretch=responses.stretch,
            role="traits",
            centres_of="responses",
        ),
    ]


def stimuli(view: View, components: Any) -> list[Layer]:
    """The column design's weights as points, and the rows as vectors."""
    cols = view.analysis.cols
    weights = components.h_weights[view.names]
    cov = view.cov("h_weights")
    boundary = np.zeros(len(weights), bool)
    if cols.has_columns:
        columns, fold = widest_columns(cols)
        weights = pd.DataFrame(
            fold @ weights.to_numpy(), [cols.design.names[c] for c in columns], view.names
        )
        cov = view.cov("h_weights", fold=fold)
        boundary = np.zeros(len(weights), bool)
        if any(term.label.startswith("successive") for term in cols.terms):
            # The boundaries come first, and each response has exactly one.
            complete = np.all(np.cumsum(dense(cols.design.matrix[:, columns]), axis=1) == 1, axis=0)
            boundary[: np.argmax(complete) + 1] = complete.any()
    layers = [
        Layer(
            name, weights[mask], colour, marker, view.labels, cov=None if cov is None else cov[mask]
        )
        for name, mask, colour, marker in (
            ("Stimuli", ~boundary, RED, "o"),
            ("Boundaries", boundary, GREEN, "s"),
        )
    ]
    vectors = view.rows(
        components.u[view.names] * components.singular_values[view.names], "Subjects"
    )
    are_arrows = vectors.groups is None and vectors.shapes is None
    return [replace(vectors, marker=None if are_arrows else "o", stretch=True), *layers]


def _predictors(view: View, components: Any, factor: Array) -> Layer:
    rows = view.analysis.rows
    are_numbers = view.arrows
    if are_numbers is None:
        are_numbers = _are_numbers([rows.terms[k] for k in rows.model])
    table = components.g_loadings[view.names] * factor
    return _arrows(view, table, "g_loadings", factor, are_numbers)


def _are_numbers(terms: list[Any]) -> Array:
    return np.array([bool(t.factors) and not t.categorical for t in terms for _ in t.columns], bool)


def _arrows(view: View, table: pd.DataFrame, name: str, factor: Array, mask: Array) -> Layer:
    """Of some columns of a design. One that is unrelated to these axes has none."""
    mask = mask & (np.nan_to_num(np.abs(table.to_numpy() / factor).max(axis=1, initial=0)) > 1e-8)
    cov = view.cov(name, factor)
    moved = view.shifts(name, factor)
    return Layer(
        "Predictors",
        table[mask].rename(index=plain),
        BLUE,
        None,
        view.labels,
        cov=None if cov is None else cov[mask],
        shifts=None if moved is None else moved[mask],
        stretch=True,
    )


def _renamed(labels: pd.Index, names: Any) -> pd.Index:
    """One that lacks a name keeps its label."""
    pairs = zip(labels, names, strict=True)
    return pd.Index([old if pd.isna(new) else new for old, new in pairs], tupleize_cols=False)
