"""The layers of the maps of a set of components, as plain tables for `report/plots` to draw."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, fdtri

from cpca.engine.design import CONDITION, MODEL, Design
from cpca.engine.design_weights import widest_columns
from cpca.engine.external import ExternalAnalysis
from cpca.errors import CPCAError, check_choice, check_count, warn
from cpca.formula.intake.study import Study
from cpca.formula.tables.labels import is_default
from cpca.linalg.arrays import Array, dense
from cpca.report.plots.canvas import BLUE, GREEN, GREY, RED, ink
from cpca.report.plots.maps import Layer
from cpca.results.bootstrap import covariances, is_bootstrap_of, shifts

RESIDUAL_AXIS = "Residual PC1"
LAYERS = ("rows", "responses", "predictors", "centroids")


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
    color: Any
    labels: int | None
    bootstrap: Any
    alpha: float = 0.05
    terms: tuple[int, ...] = ()  # the row terms of the part, if it has any
    design: Design | None = None  # of the rows, where that is not the analysis' own
    arrows: Array | None = None  # likewise, which of the `g_loadings` are those of numbers

    @classmethod
    def of(
        cls,
        study: Study,
        analysis: ExternalAnalysis,
        components: Any,
        x: int,
        y: int,
        color: Any,
        labels: int | None,
        bootstrap: Any,
        alpha: float = 0.05,
    ) -> View:
        every = list(components.ss.index)
        chosen = [check_count("x", x), check_count("y", y)]
        if len(every) == 1 and y == 2:  # the default, where there is no second component
            del chosen[1]
        if max(chosen) > len(every):
            raise CPCAError(f"Cannot plot component {max(chosen)}: there are {len(every)}.")
        if bootstrap is not None and not is_bootstrap_of(bootstrap, components):
            raise CPCAError(
                "bootstrap= must be what bootstrap() of these same components returned."
            )
        return cls(
            study,
            analysis,
            [every[k - 1] for k in chosen],
            color,
            labels if labels is None else check_count("labels", labels, 0),
            bootstrap,
            alpha,
        )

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

    def responses(self, table: pd.DataFrame) -> pd.DataFrame:
        cols = self.study.cols
        named = cols.stem and not any(label[:1].isdigit() for label in cols.short)
        return table.set_axis(cols.short if named else cols.labels)

    def rows(self, scores: pd.DataFrame, name: str) -> Layer:
        groups = None
        if self.color is not None:
            groups = pd.Series(self.study.variable(self.color, "color")).infer_objects()
        named = len(scores) <= 35 and not is_default(self.study.rows.full)
        return Layer(
            name,
            scores,
            GREY,
            labels=len(scores) if named and self.labels != 0 else 0,
            groups=groups,
        )


def biplot(
    view: View, components: Any, scaling: str, scores: str, as_points: bool = False
) -> list[Layer]:
    check_choice("scaling", scaling, ("correlation", "distance", "symmetric"))
    check_choice("scores", scores, ("wa", "lc"))
    spread = np.sqrt(components.eigenvalues[view.names].to_numpy())
    by_row = row_factor(components, view.names, scaling)
    col_factor = 1 / spread if scaling == "distance" else 1.0
    responses = view.responses(components.loadings[view.names]) * col_factor
    columns = Layer(
        "Responses",
        responses,
        RED,
        None,
        view.labels,
        cov=view.cov("loadings", col_factor),
        shifts=view.shifts("loadings", col_factor),
        stretch=True,
    )
    if as_points:
        columns = replace(columns, name="Columns", marker="^", stretch=False)
    if view.analysis.lazy_row_chunks:
        warn("The scores of Dask input are lazy, so the plot leaves the rows out.")
        none = Layer("", responses[:0])
        return [none, columns, _predictors(view, components, by_row), none]
    points = (components.wa_scores if scores == "wa" else components.scores)[view.names] * by_row
    rows = view.rows(points, "Rows")
    if scores == "lc" or not view.analysis.rows.model:
        rows = replace(rows, cov=view.cov("row_coordinates", by_row / spread))
    scattered = None if view.bootstrap is None else components.wa_scores[view.names] * by_row
    means = centroids(view, points, scattered=scattered)
    return [rows, columns, _predictors(view, components, by_row), means]


def row_factor(components: Any, names: list[str], scaling: str) -> Any:
    return 1.0 if scaling == "correlation" else np.sqrt(components.eigenvalues[names].to_numpy())


def centroids(
    view: View, points: pd.DataFrame, name: str = "Centroids", scattered: pd.DataFrame | None = None
) -> Layer:
    """`scattered` are the scores whose resampled means give the regions."""
    study = view.study
    analysis = view.analysis
    weights = analysis.rows.metric.masses
    terms = analysis.rows.terms if view.design is None else view.design.terms
    # A condition has been removed, and so has a term outside the part.
    own = [terms[k] for k in view.terms] or [term for term in terms if term.role == MODEL]
    shown = {name for term in own for name in term.factors}
    shown -= {name for term in terms if term.role == CONDITION for name in term.factors}
    groupings = {name: groups for name, groups in study.groupings.items() if name in shown}
    if not groupings and scattered is not None and view.color is not None:
        colours = pd.Series(view.study.variable(view.color, "color"))
        if colours.nunique() <= 20 and colours.notna().all():
            groupings = {str(colours.name): pd.Categorical(colours).remove_unused_categories()}
    by_level: dict[str, Array] = {}
    regions = []
    uses = Counter(level for groups in groupings.values() for level in groups.categories)
    for factor, groups in groupings.items():
        mass = np.bincount(groups.codes, weights)
        means = np.column_stack(
            [np.bincount(groups.codes, weights * points[c]) / mass for c in points]
        )
        if np.abs(means).max() <= 1e-8 * points.abs().max(axis=None):
            continue  # as in a residual part, where every centroid is at the origin
        # A level is named alone, unless it would be unclear whose it is.
        is_clear = all(
            isinstance(v, str) and len(v) > 1 and uses[v] == 1 for v in groups.categories
        )
        prefix = f"{factor}: " if len(groupings) > 1 and not is_clear else ""
        by_level |= {
            f"{prefix}{level}": mean for level, mean in zip(groups.categories, means, strict=True)
        }
        if scattered is not None:
            regions.append(view.centroid_cov(scattered, groups.codes.astype(int)))
    table = pd.DataFrame.from_dict(by_level, orient="index", columns=points.columns)
    known = [region for region in regions if region is not None]
    cov = np.concatenate(known) if known else None
    return Layer(name, table, ink(), "X", view.labels, cov=cov)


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
    arrows = vectors.groups is None
    return [replace(vectors, marker=None if arrows else "o", stretch=True), *layers]


def titles(components: Any, names: list[str]) -> list[str]:
    return [f"{name} ({100 * components.proportion[name]:.1f}%)" for name in names]


def _predictors(view: View, components: Any, factor: Any) -> Layer:
    rows = view.analysis.rows
    terms = [rows.terms[k] for k in rows.model]
    mask = np.array([bool(t.factors) and not t.categorical for t in terms for _ in t.columns], bool)
    if view.arrows is not None:
        mask = view.arrows.copy()
    table = components.g_loadings[view.names] * factor
    cov = view.cov("g_loadings", factor)
    moved = view.shifts("g_loadings", factor)
    mask &= np.nan_to_num(np.abs(table.to_numpy()).max(axis=1, initial=0)) > 1e-8
    return Layer(
        "Predictors",
        table[mask],
        BLUE,
        None,
        view.labels,
        cov=None if cov is None else cov[mask],
        shifts=None if moved is None else moved[mask],
        stretch=True,
    )
