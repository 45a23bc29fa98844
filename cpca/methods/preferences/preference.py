"""Vector models for pair comparisons (Takane and Shibayama 1991, section 3.1)."""

from __future__ import annotations

from typing import Any, Literal, cast, get_args

import numpy as np
import pandas as pd

from cpca.arguments import (
    Adjustment,
    Aggregate,
    Axes,
    Context,
    Groups,
    Missing,
    Monotone,
    NameOrVector,
    Names,
    PreferenceKind,
    Robust,
    Subset,
    TableLike,
)
from cpca.engine.anova_lines import RESIDUAL, TOTAL
from cpca.engine.design_weights import coefficients_for, weights_for, widest_columns
from cpca.engine.external import ExternalAnalysis
from cpca.engine.iteration import Iteration
from cpca.engine.problem import Problem
from cpca.engine.projection import project
from cpca.errors import CPCAError, check_choice, check_count, check_level
from cpca.formula.expressions.expression import variable_names
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.problems import measurement_problem
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.intake.sample import Sample
from cpca.formula.intake.study import Study
from cpca.formula.responses.kinds import InMemory
from cpca.formula.tables.containers import missing_cells
from cpca.formula.tables.long import Repeated, groups
from cpca.formula.tables.table import Table
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.syntax import split_formula
from cpca.linalg.arrays import Array
from cpca.methods.preferences.vectors import compare_groups, solution_of
from cpca.report import describe
from cpca.report.keywords import explaining_keywords
from cpca.report.loadings import largest_rows
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.colours import BLUE
from cpca.report.plots.layers import Layer
from cpca.report.plots.maps import Outlines, draw_map
from cpca.report.plots.options import Labels, LegendPlace, Palette
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results import ordination
from cpca.results.bootstrap import Bootstrap
from cpca.results.component_plots import warn_of_unused
from cpca.results.components import Components
from cpca.results.fit_plots import FitOptions, FitPlot
from cpca.results.model import BaseModel
from cpca.results.partition_tables import anova_table, leading_table
from cpca.results.results import Results
from cpca.results.summary_table import SummaryTable
from cpca.results.term_labels import choice_of

_MOST_STIMULI = 10  # in the short summary
_NAMES = {"btc": "Bechtel-Tucker-Chang", "thl": "Takane-Heiser-de Leeuw", "wvm": "wandering vector"}


class PreferenceResults(Results):
    """A fitted vector model. The partition behind it is uncentred, and has all of `Results`."""

    def __init__(
        self, study: Study, analysis: ExternalAnalysis, kind: str, n: int, groups: pd.Series
    ) -> None:
        super().__init__(study, analysis)
        self._groups = groups
        rows = self._analysis.rows
        between = [*(rows.terms[k].label for k in rows.model[1:]), RESIDUAL]
        self._kind = kind
        self._rows = between if kind == "thl" else TOTAL
        self._solution = solution_of(self.components(n, self._rows), groups)

    @property
    def solution(self) -> Components:
        """The components behind the coordinates, to bootstrap, rotate or transform with.

        Their bootstrap also has `"stimulus_coordinates"`, `"mean_vector"` and `"group_vectors"`.
        """
        return self._solution

    @property
    def scale_values(self) -> pd.Series:
        """The mean scale value of each stimulus."""
        cols = self._analysis.cols
        weights = weights_for(cols, cols.basis.read(self._mean[:, None]))
        return self._by_stimulus(weights, ["scale_value"])["scale_value"]

    @property
    def stimulus_coordinates(self) -> pd.DataFrame:
        """Where each stimulus lies on the map."""
        weights = self._solution.h_weights
        return self._by_stimulus(weights.to_numpy(), weights.columns)

    @property
    def subject_vectors(self) -> pd.DataFrame:
        """Y: each subject's direction of preference.

        In the BTC model it is the whole vector. In the THL model it is the departure from the mean
        scale values, and in the wandering vector model the departure from the group's vector.
        """
        return self._vectors - self._fitted_vectors if self._kind == "wvm" else self._vectors

    @property
    def mean_vector(self) -> pd.Series:
        """The direction along which the stimuli best reproduce the mean scale values."""
        return (self._solution.v.T @ self._mean).rename("mean_vector")

    @property
    def group_weights(self) -> pd.DataFrame:
        """W of equation 26: the regression of the whole subject vectors on the row design."""
        rows = self._analysis.rows
        weights = coefficients_for(
            rows, rows.basis.read(rows.metric.apply(self._vectors.to_numpy()))
        )
        return pd.DataFrame(weights, self._labels.parameters(rows), self._vectors.columns)

    @property
    def group_vectors(self) -> pd.DataFrame:
        """The direction of preference of each combination of the design's variables."""
        return self._fitted_vectors.iloc[self._groups.to_numpy()].set_axis(self._groups.index)

    @property
    def unscalability(self) -> pd.Series:
        """Each pair's mean judgement, less the difference of its scale values."""
        cols = self._analysis.cols
        values = cols.project(cols.residual, self._mean[:, None])[:, 0]
        return pd.Series(values, self._study.cols.labels, name="unscalability")

    @property
    def fitted_judgements(self) -> pd.DataFrame:
        """The judgements as this vector model fits them, in its `n` dimensions."""
        cols = self._analysis.cols
        solution = self._solution
        scaled = cols.project(cols.default, self._mean[:, None])[:, 0]
        mean = {"btc": self._mean - scaled, "thl": scaled, "wvm": 0}[self._kind]
        return self._vectors @ solution.v.T + mean

    def compare_groups(self, bootstrap: Bootstrap, *, adjust: Adjustment = "holm") -> pd.DataFrame:
        """The difference between each two `group_vectors`, with a test that it is zero.

        Args:
            bootstrap: What `solution.bootstrap()` returned.
            adjust: `"holm"`, `"bonferroni"`, `"fdr"` or `"none"`.

        Returns:
            A line for each pair, with its difference on each component. `F` is on `df_num` and
            `df_den`, `PR(>F)` is its tail, and `p_adj` that p adjusted.

        Examples:
            >>> from cpca import datasets, preference
            >>> res = preference("choice ~ italian", datasets.load("cems"), model="wvm").fit(2)
            >>> table = res.compare_groups(res.solution.bootstrap(100, seed=1))
        """
        return compare_groups(self._solution, bootstrap, adjust)

    def plot(
        self,
        kind: Literal["map"] | FitPlot = "map",
        *,
        over: Groups | None = None,
        color: NameOrVector | None = None,
        bootstrap: Bootstrap | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        marker: NameOrVector | None = None,
        panel: str | None = None,
        raw: bool = False,
        interval: Literal["model", "within"] | None = "model",
        center: Literal["centroid", "median"] = "centroid",
        labels: Labels | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """Draw the map of the stimuli with the subjects' and groups' vectors, or another plot.

        Args:
            kind: `"map"`, or any kind that `Results.plot()` takes.
            over: For means, the factor along the axis; for dispersion, the groups.
            color: A variable that colours the subjects, or for means the lines.
            bootstrap: The result of `solution.bootstrap()`, which adds regions around the stimuli
                and the tips of the vectors.
            alpha: One less the level of the regions or intervals.
            ax: The Axes to draw on.
            marker: A second factor, which sets the markers.
            panel: For means, a factor that gets a panel for each level.
            raw: For means, whether to show each subject's own values too.
            interval: For means, the `"model"`'s intervals, those `"within"` subjects, or None.
            center: For dispersion, the groups' `"centroid"` or spatial `"median"`.
            labels: On the map, how many points to name, or a list of them. On any plot, a mapping
                to new names.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes.

        Examples:
            >>> from cpca import datasets, preference
            >>> ax = preference("choice ~ study", datasets.load("cems")).fit().plot()
        """
        canvas = Canvas(ax, palette, title, legend, labels)
        options = FitOptions(
            cast(str, over), color, cast(str, marker), panel, raw, interval, alpha, center
        )
        check_choice("kind", kind, ("map", *get_args(FitPlot)))
        if kind != "map":
            return self._fit_plot(canvas, kind, options)
        warn_of_unused(kind, options, {"color", "marker", "alpha"})
        names = ordination.chosen_axes(self._solution, 1, 2, bootstrap)
        view = ordination.View(
            self._study, self._analysis, names, color, canvas.count, bootstrap, marker=marker
        )
        subjects, *points = ordination.stimuli(view, self._solution)
        has_groups = 1 < len(self.group_vectors) <= 12
        vectors = self.group_vectors if has_groups else self.mean_vector.to_frame("mean").T
        arrows = Layer(
            "Groups" if len(vectors) > 1 else "Mean",
            vectors[view.names],
            BLUE,
            None,
            12,
            cov=view.cov("group_vectors" if has_groups else "mean_vector"),
            stretch=True,
        )
        return draw_map(
            canvas,
            [subjects, arrows, *points],
            [self._solution._plotted.titles[name] for name in names],
            Outlines(check_level(alpha)),
        )

    def _by_stimulus(self, weights: Array, names: Any) -> pd.DataFrame:
        """Where features stand beside the stimuli, a stimulus gets its features' share too."""
        cols = self._analysis.cols
        columns, fold = widest_columns(cols)
        return pd.DataFrame(fold @ weights, [cols.design.names[c] for c in columns], names)

    @property
    def _mean(self) -> Array:
        return np.asarray(self._analysis.data.inner[0] / self._analysis.rows.basis.root_weight)

    @property
    def _vectors(self) -> pd.DataFrame:
        return self._solution.u * self._solution.singular_values

    @property
    def _fitted_vectors(self) -> pd.DataFrame:
        rows = self._analysis.rows
        vectors = self._vectors
        return self._labels.by_row(
            rows.project(rows.span(rows.everything), vectors.to_numpy()), vectors.columns
        )

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        analysis = self._analysis
        table = SummaryTable(self._labels, options)
        facts = describe.fit_facts(self._study, analysis)
        facts["Model fits"] = f"{100 * self._fitted_ss() / self.total_ss:.1f}% of the SS"
        details = self._details()
        sections = {table.title: table.frame(), "Components": details["Components"]}
        if options.full:
            sections |= details | self._more_sections()
        else:
            stimuli = details["Stimuli"]
            title = "Stimuli" if len(stimuli) <= _MOST_STIMULI else "Stimuli (the outermost)"
            sections[title] = largest_rows(stimuli, _MOST_STIMULI)
        notes = [*describe.fit_notes(self._study, analysis), *table.notes()]
        if analysis.cols.df(analysis.cols.residual):
            notes.append("Intercept (rest) is the unscalability: no scale of stimuli explains it.")

        def listed() -> dict[str, pd.DataFrame]:
            grid = anova_table(analysis, options.typ)
            terms = describe.term_sections(analysis, grid, None, options.typ)
            return terms | details | self._more_sections()

        title = f"Preference: {_NAMES[self._kind]} model"
        return Summary(title, facts, sections, notes, listed=listed)

    def _fitted_ss(self) -> float:
        analysis = self._analysis
        mean = project(analysis, analysis.rows.span([0]), analysis.cols.rest([])).ss
        scaled = project(analysis, analysis.rows.span([0]), analysis.cols.default).ss
        of_mean = {"btc": mean - scaled, "thl": scaled, "wvm": 0}[self._kind]
        return float(self._solution.ss.sum() + of_mean)

    def _details(self) -> dict[str, pd.DataFrame]:
        analysed = self._projection(choice_of(self._analysis, self._rows, None))
        leading = leading_table({"Analysed": analysed}, max(min(len(self._solution), 4), 1))
        tables = {
            "Components": describe.leading_section(leading, self.total_ss).droplevel(0),
            "Stimuli": pd.concat([self.scale_values, self.stimulus_coordinates], axis=1),
        }
        if len(self._analysis.rows.model) > 1 or self._kind != "thl":
            tables["Group vectors"] = self.group_vectors.iloc[:12]
        return tables

    def _tables(self) -> dict[str, Any]:
        names = (
            "scale_values",
            "stimulus_coordinates",
            "subject_vectors",
            "group_vectors",
            "unscalability",
        )
        return {"anova": self.anova()} | self._named(*names) | self._iteration_tables()


class PreferenceModel(BaseModel):
    """What `preference()` returns."""

    def __init__(
        self, study: Study, problem: Problem, impute: bool, kind: str, groups: pd.Series
    ) -> None:
        super().__init__(study, problem, impute)
        self._kind = kind
        self._groups = groups

    def fit(
        self,
        n: int = 2,
        *,
        robust: Robust | None = None,
        monotone: Monotone = False,
        max_iter: int = 1000,
        tol: float = 1e-6,
    ) -> PreferenceResults:
        """Fit the model in `n` dimensions.

        Args:
            n: The number of dimensions of the map of the stimuli.
            robust: `"huber"` or `"bisquare"`, to weigh down subjects who lie far from the fit.
            monotone: True gives each pair's judgements their own monotone transformation, and
                `"common"` gives all the same one.
            max_iter: The most iterations of an imputed, robust or monotone fit.
            tol: Stop when no value or weight changes by more than this, relatively.

        Returns:
            The results. Print their `summary()`, or draw their `plot()`.

        Examples:
            >>> from cpca import datasets, preference
            >>> res = preference("choice ~ 1", datasets.load("cems")).fit(2)
        """
        iterated = self._impute or robust or monotone
        iteration = Iteration.of(
            n if iterated else None, self._impute, robust, monotone, max_iter, tol
        )
        analysis = self._analysed(iteration)
        return self._owning(
            PreferenceResults(self._study, analysis, self._kind, check_count("n", n), self._groups)
        )


@explaining_keywords
def preference(
    formula: str,
    data: TableLike | None = None,
    columns: TableLike | None = None,
    *,
    model: PreferenceKind = "btc",
    subject: Names | None = None,
    aggregate: Aggregate | None = None,
    freq_weights: NameOrVector | None = None,
    missing: Missing = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
) -> PreferenceModel:
    """Build a vector model of pair comparisons.

    Args:
        formula: `"judgements ~ groups"`. Without a bar, the column design is `pairs()`.
        data: A table or a path.
        columns: A table with one row for each pair.
        model: `"btc"`, `"thl"`, or `"wvm"` for the wandering vector model.
        subject: For long data, the column that identifies the subjects.
        aggregate: With `subject`, the `"mean"` or `"median"` of repeated judgements.
        freq_weights: How many times each row occurred.
        missing: `"drop"`, `"raise"`, or `"impute"` for pairs that a subject did not judge.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a boolean mask, row labels, or a query such as `"age > 8"`.
            With long data it chooses among the records.

    Returns:
        The checked model. Its `fit(n)` gives a `PreferenceResults` in `n` dimensions.

    Examples:
        >>> from cpca import datasets, preference
        >>> res = preference("choice ~ italian", datasets.load("cems"), model="wvm").fit(2)
        >>> res.scale_values.idxmax()
        'London'

    References:
        Takane and Shibayama (1991). Principal component analysis with external information on both
            subjects and variables. Psychometrika 56, 97-120.
    """
    check_choice("model", model, tuple(_NAMES))
    check_choice("missing", missing, get_args(Missing))
    if split_formula(formula).cols is None:
        formula += " | pairs()"
    request = Request(
        formula,
        data,
        Scope.capture(formula, context, subset),
        InMemory("preference()"),
        missing,
        columns,
        Repeated.of(subject, aggregate),
        RowWeights(freq_weights=freq_weights),
        subset=subset,
    )
    sample = take_in(request)
    study, problem = measurement_problem(sample, center=False)
    plain = all(
        t.role == "model" and not t.constraint for d in (problem.G, problem.H) for t in d.terms
    )
    if not (plain and problem.G.intercept and problem.H.terms):
        raise CPCAError(
            "preference() needs the row intercept and a column design, and takes no Condition(), "
            "equal() or null(). For those, use cpca(..., center=False)."
        )
    return PreferenceModel(study, problem, missing == "impute", model, _groups(sample))


def _groups(sample: Sample) -> pd.Series:
    """For each distinct combination of the row design's variables, the first row that has it."""
    variables: dict[str, Any] = {}
    for factor in sample.parsed.row_terms.factors:
        supplied = {name: sample.names.supplied(name) for name in variable_names(factor)}
        by_row = {k: sample.names.lookup(k) for k, v in supplied.items() if sample.rows.fits(v)}
        if by_row and all(v.ndim == 1 and not missing_cells(v).any() for v in by_row.values()):
            variables |= {name: pd.Series(value).array for name, value in by_row.items()}
            continue
        # A matrix, or a variable with gaps, is told apart by what the design makes of it.
        variable, values = sample.names.learn(factor)
        if variable.coding.levels is not None:
            variables[factor.text] = pd.Categorical.from_codes(values, variable.coding.levels)
        else:
            names = variable.coding.names or [factor.text]
            variables |= {
                n if variable.coding.labelled or len(names) == 1 else f"{factor.text}[{n}]": v
                for n, v in zip(names, values.T, strict=True)
            }
    table = Table(pd.DataFrame(variables, index=range(len(sample.rows))))
    code, distinct = groups(table, list(variables))
    return pd.Series(
        np.unique(code, return_index=True)[1], distinct.index if variables else ["All"]
    )
