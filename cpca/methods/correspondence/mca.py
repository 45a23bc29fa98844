"""Multiple correspondence analysis, with constraints on the rows and on the categories."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from cpca.arguments import ByItem, Context, NameOrVector, SSType, TableLike, TermLabels
from cpca.arguments import Subset as RowSubset
from cpca.engine.anova_lines import RESIDUAL, TOTAL
from cpca.engine.design import CONDITION, MODEL, Design
from cpca.engine.external import ExternalAnalysis
from cpca.engine.fit import fit
from cpca.engine.problem import Problem
from cpca.engine.projection import Choice, Projection
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.formula.designs.encoder import Encoded
from cpca.formula.designs.item_constraints import ItemConstraints
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.problems import table_problem
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.intake.sample import Sample
from cpca.formula.intake.study import Study
from cpca.formula.responses.items import Items
from cpca.formula.responses.kinds import Answers
from cpca.formula.tables.weights import RowWeights
from cpca.linalg.arrays import dense, side_by_side
from cpca.linalg.basis import span
from cpca.linalg.tolerances import ORTHOGONAL, ROUNDING
from cpca.methods.correspondence.burt_tables import ItemModel, OwnRows, Pick, Subset
from cpca.methods.correspondence.coordinates import TableComponents, TableResults
from cpca.methods.correspondence.item_problem import ItemProblem
from cpca.methods.correspondence.subset_components import SubsetGSVD
from cpca.report import describe
from cpca.report.formats import some
from cpca.report.keywords import explaining_keywords
from cpca.report.plots.layers import Layer
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results import ordination
from cpca.results.model import BaseModel
from cpca.results.part import Part
from cpca.results.partition_tables import leading_table
from cpca.results.scalings import Scaling
from cpca.results.term_labels import choice_of, part_label, selection_label


class MCAComponents(TableComponents):
    """`loadings` are the category points, and `scores` the object scores."""

    _gsvd: SubsetGSVD

    @property
    def col_contributions(self) -> pd.DataFrame:
        """Each category's share of each component's inertia."""
        return self._labels.by_response(self._gsvd.contributions(self._right), self._names)

    def adjusted(self, method: Literal["benzecri", "greenacre"] = "benzecri") -> pd.DataFrame:
        """The inertias, corrected for each item's perfect association with itself.

        That association makes the plain shares look small. For K items, an inertia λ over 1/K
        becomes (K/(K − 1))²(λ − 1/K)².

        Args:
            method: What the shares are of: with `"benzecri"` the sum of the corrected inertias, and
                with `"greenacre"` the mean inertia between two items, which is more cautious.

        Returns:
            A line for each such component, with its corrected `inertia` and its `proportion`.

        Examples:
            >>> from cpca import datasets, mca
            >>> res = mca(". ~ 1", datasets.load("worksurv"), freq_weights="count").fit()
            >>> table = res.components(2).adjusted("greenacre")
        """
        check_choice("method", method, ("benzecri", "greenacre"))
        subset = self._gsvd.part
        inertias, _, rank = subset.solution
        count = subset.count
        if subset.explained or self._rotation.method:
            raise CPCAError(
                "Adjusted inertias are not defined for rotated or row-explained components."
            )
        adjusted = (
            count / (count - 1) * (inertias[inertias > 1 / count + ROUNDING] - 1 / count)
        ) ** 2
        total = adjusted.sum()
        if method == "greenacre":
            if abs(inertias.sum() - rank / count) > ORTHOGONAL:
                raise CPCAError(
                    "Constraints across items mix the Burt table's blocks. Use method='benzecri'."
                )
            total = count / (count - 1) * (inertias @ inertias - rank / count**2)
        shown = adjusted[: len(self)]
        return pd.DataFrame(
            {"inertia": shown, "proportion": shown / total}, self._names[: len(shown)]
        )

    def _layers(
        self, view: ordination.View, tables: Any, scaling: Scaling, scores: str
    ) -> list[Layer]:
        items = self._gsvd.part.items.categories.table["item"]
        is_by_item = items.nunique() <= 7 and view.color is None and view.response_color is None
        layers = []
        for layer in super()._layers(view, tables, scaling, scores):
            if layer.key == "rows":  # tens of thousands of respondents would hide the categories
                layer = replace(layer, on_request=True)
            elif layer.key == "responses":
                layer = replace(
                    layer, name="Categories", groups=items if is_by_item else layer.groups
                )
            layers.append(layer)
        return layers


class MCAResults(TableResults):
    """A fitted `mca()` model.

    `part()` and `components()` use each subset's own metric. `anova()` and the tests use the
    metric of the unconstrained analysis, in which the parts add up.
    """

    _title = "Multiple correspondence analysis"
    _components = MCAComponents

    def __init__(self, study: Study, analysis: ExternalAnalysis, items: ItemModel) -> None:
        super().__init__(study, analysis)
        self._items = items

    def components(
        self,
        n: int | None = None,
        rows: ByItem | None = None,
        cols: ByItem | None = None,
        typ: SSType = 1,
    ) -> MCAComponents:
        """The components of one subset. It is short for `part(...).components(n)`.

        Args:
            n: How many. The default is all that the part has.
            rows: The row terms, or a dict that chooses them for single items.
            cols: The column terms, likewise.
            typ: How the terms are adjusted for each other, as in `anova()`.

        Returns:
            `MCAComponents`, whose `loadings` place the categories and whose `scores` the
            respondents.

        Examples:
            >>> from cpca import datasets, mca
            >>> res = mca(". ~ 1", datasets.load("worksurv"), freq_weights="count").fit()
            >>> points = res.components(2).loadings
        """
        return cast(MCAComponents, self.part(rows, cols, typ).components(n))

    def part(self, rows: ByItem | None = None, cols: ByItem | None = None, typ: SSType = 1) -> Part:
        """One subset of the data. Subsets that do not overlap add with `+`.

        Args:
            rows: A term, a list of terms, `"Residual"` or `"Total"`. A dict chooses for single
                items, and the others take the default.
            cols: The same for the column design.
            typ: How the terms are adjusted for each other, as in `anova()`.

        Returns:
            A `Part`, which has its `ss` and its own `components()`.

        Examples:
            >>> from cpca import datasets, mca
            >>> res = mca(". ~ 1", datasets.load("worksurv"), freq_weights="count").fit()
            >>> inertia = res.part().ss
        """
        if self._items.designs is None and not any(isinstance(x, Mapping) for x in (rows, cols)):
            return self._labelled_part(cast(TermLabels, rows), cast(TermLabels, cols), typ)
        items = list(self._items.categories.levels)
        wanted = zip(_by_item(rows, "rows", items), _by_item(cols, "cols", items), strict=True)
        layer, names = zip(*(self._pick(*of_item, typ) for of_item in wanted), strict=True)
        name = " / ".join(f"{item}: {of_item}" for item, of_item in zip(items, names, strict=True))
        subset = self._checked(Subset(self._analysis, self._items, [list(layer)]))
        return Part(self._labels, subset, name if len(set(names)) > 1 else names[0], MCAComponents)

    def _pick(self, rows: Any, cols: Any, typ: SSType) -> tuple[Pick, str]:
        analysis = self._analysis
        if self._items.designs is None:
            choice = choice_of(analysis, rows, cols, typ)
            return Pick(choice), part_label(Projection.chosen(analysis, choice))
        kinds: dict[object, OwnRows] = {None: "default", RESIDUAL: "residual", TOTAL: "total"}
        if not isinstance(rows, str | None) or rows not in kinds:
            raise CPCAError("With row_designs, rows= is None, 'Residual' or 'Total'.")
        choice = choice_of(analysis, TOTAL, cols, typ)
        columns = selection_label(analysis.cols, choice.cols)
        name = f"rows: {rows or 'each item by its own design'}; cols: {columns}"
        return Pick(choice, kinds[rows]), name

    def _projection(self, choice: Choice) -> Subset:
        return self._checked(Subset.of(self._analysis, self._items, Pick(choice)))

    def _checked(self, subset: Subset) -> Subset:
        if subset.explained and self._items.own_theta:
            warn(
                "In its own metric a row-explained subset is degenerate: even pure noise has "
                "inertias of 1. Leave out theta='own' unless you are reproducing that definition."
            )
        return subset

    def _facts(self) -> dict[str, Any]:
        facts = (
            describe.fit_facts(self._study, self._analysis)
            if self._items.designs
            else super()._facts()
        )
        facts["Responses"] = (
            some(list(self._items.categories.levels)) + f" ({len(self._study.cols):,} categories)"
        )
        return facts | ({"Row design": "one for each item"} if self._items.designs else {})

    def _more_sections(self) -> dict[str, pd.DataFrame]:
        if Subset.of(self._analysis, self._items, Pick(Choice.default(self._analysis))).explained:
            return {}
        adjusted = cast(MCAComponents, self._first_components(5)).adjusted()
        return {"Adjusted inertias (Benzecri)": adjusted}

    def _more_notes(self) -> list[str]:
        if len(self._analysis.rows.terms) == 1 and self._analysis.cols.design.bare:
            return []
        return ["The components use their subset's own metric, unlike the other tables."]

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        if self._items.designs is None or options.typ != 1:
            return super()._summary(options)
        options.refuse_permutations("With row_designs, the items have no common test.")
        leading = leading_table({"Default": self._projection(Choice.default(self._analysis))})
        listed = {
            "Leading components": describe.leading_section(leading, self.total_ss, self._unit),
            **self._more_sections(),
        }
        sections = self._component_sections("Components", options.full)
        return Summary(
            f"Constrained {self._title.lower()}",
            self._facts(),
            sections | (listed if options.full else self._more_sections()),
            list(self._study.notes),
            listed=lambda: listed,
        )

    def _tables(self) -> dict[str, Any]:
        if self._items.designs is None:
            return super()._tables()
        return self._first_components(10)._tables()


class MCAModel(BaseModel):
    """What `mca()` returns."""

    def __init__(self, study: Study, problem: Problem, items: ItemModel) -> None:
        super().__init__(study, problem)
        self._items = items

    def fit(self) -> MCAResults:
        """Fit the model.

        Returns:
            The results. Print their `summary()`, or take their `components()`.

        Examples:
            >>> from cpca import datasets, mca
            >>> res = mca("pro + una ~ 1", datasets.load("worksurv"), freq_weights="count").fit()
        """
        # The items' own designs overlap by construction, so aliasing among them is no news.
        analysis = self._analysed() if self._items.designs is None else fit(self._problem)
        return self._owning(MCAResults(self._study, analysis, self._items))


@explaining_keywords
def mca(
    formula: str,
    data: TableLike | None = None,
    columns: TableLike | None = None,
    *,
    freq_weights: NameOrVector | None = None,
    row_designs: Mapping[str, str] | None = None,
    theta: Literal["conditions", "own"] = "conditions",
    missing: Literal["drop", "raise", "category"] = "drop",
    context: Context | None = None,
    subset: RowSubset | None = None,
) -> MCAModel:
    """Build a multiple correspondence analysis of categorical items.

    Args:
        formula: `"q1 + q2 + q3 ~ row design | constraints"`. Right of the bar, `equal(q1, q2)` ties
            like-named categories, `equal(q1[a], q1[b])` ties two, and `linear(q1)` lines them up.
        data: A table or a path.
        columns: A table with one row for each category, labelled as in `q1[a]`. The variables
            `item` and `category` are always there.
        freq_weights: How many times each row occurred.
        row_designs: Row designs for single items, such as `{"q1": "Condition(age)"}`. The other
            items take the formula's.
        theta: The metric of a row-explained subset: that of the items with only the
            `"conditions"` removed, or Hwang and Takane's degenerate `"own"`.
        missing: `"drop"`, `"raise"`, or `"category"` to keep a missing answer as one.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a boolean mask, row labels, or a query such as `"age > 8"`.

    Returns:
        The checked model. Its `fit()` gives an `MCAResults`.

    Examples:
        >>> from cpca import datasets, mca
        >>> survey = datasets.load("worksurv")
        >>> res = mca("pro + una + pre ~ 1", survey, freq_weights="count").fit()
        >>> res.nobs
        1049

    References:
        Hwang and Takane (2002). Generalized constrained multiple correspondence analysis.
    """
    check_choice("missing", missing, ("drop", "raise", "category"))
    check_choice("theta", theta, ("conditions", "own"))
    if not isinstance(row_designs or {}, Mapping):
        raise CPCAError(
            "row_designs must be a dict from item to design, as in {'q1': 'Condition(age)'}."
        )
    request = Request(
        formula,
        data,
        Scope.capture(f"{formula} {row_designs or ''}", context, subset),
        Answers("mca()", keep_missing=missing == "category"),
        "raise" if missing == "raise" else "drop",
        columns,
        weights=RowWeights(freq_weights=freq_weights),
        designs={str(item): str(text) for item, text in (row_designs or {}).items()},
        takes_errors=not row_designs,
        subset=subset,
    )
    sample = take_in(request)
    items = sample.blocks[0].labels.items
    assert items is not None
    encoded, rows, designs = _row_designs(sample, items)
    cols = _column_design(sample, items)
    # The Burt table is the cross-product of the columns, however many there are.
    table = table_problem(sample, rows, cols, ItemProblem)
    problem = replace(table, rows_are_long=True, own_designs=bool(designs))
    return MCAModel(sample.study(*encoded), problem, ItemModel(items, theta == "own", designs))


def _by_item(given: Any, argument: str, items: list[str]) -> list[Any]:
    if not isinstance(given, Mapping):
        return [given] * len(items)
    by_name = {str(item): labels for item, labels in given.items()}
    for item in by_name:
        check_choice(f"A key of {argument}=", item, items)
    return [by_name.get(item) for item in items]


def _column_design(sample: Sample, items: Items) -> Design:
    """H, after each item's constant, which its centred indicators cannot tell from zero."""
    design = sample.column_design(True, ItemConstraints(items))
    removed = [c for term in design.terms if term.role == CONDITION for c in term.columns]
    if design.constraints is not None and removed:
        # A condition that does not obey the constraints would give back what they took away.
        cosines = span(design.constraints).T @ span(dense(design.matrix[:, removed]))
        if np.any(np.abs(cosines) > ORTHOGONAL):
            raise CPCAError(
                "Right of the bar, this Condition() would undo a constraint beside it. Write it "
                "as one more constraint, with null(), or leave it out."
            )
    return design.explicit().after(np.eye(len(items.levels))[items.owner], "items", False)


def _row_designs(sample: Sample, items: Items) -> tuple[list[Encoded], Design, Any]:
    """The formula's row design, and beside it each item's own without its intercept."""
    common = sample.parsed.row_terms
    by_item = sample.parsed.designs
    unknown = set(by_item) - set(items.levels)
    if unknown:
        raise CPCAError(
            f"row_designs names {listing(sorted(unknown))}, but the items are "
            f"{listing(items.levels)}."
        )
    distinct = list(dict.fromkeys([common, *by_item.values()]))
    encoded = [sample.row_design(centre=True, terms=terms) for terms in distinct]
    designs = [one.design for one in encoded]
    if not by_item:
        return encoded, designs[0], None
    if any(design.constraints is not None for design in designs):
        raise CPCAError("row_designs takes ordinary terms, not equal() or null().")
    terms = [designs[0].terms[0]]
    names = ["Intercept"]
    roles = {}
    for key, design in zip(distinct, designs, strict=True):
        shift = len(names) - 1
        first = len(terms) - 1
        roles[key] = tuple(
            [first + k for k, t in enumerate(design.terms) if t.role == r]
            for r in (CONDITION, MODEL)
        )
        for term in design.terms[1:]:
            columns = range(term.columns.start + shift, term.columns.stop + shift)
            terms.append(replace(term, columns=columns, role=CONDITION))
        names += design.names[1:]
    matrix = side_by_side([designs[0].matrix, *(design.matrix[:, 1:] for design in designs[1:])])
    chosen = [roles[by_item.get(item, common)] for item in items.levels]
    return encoded, Design(matrix, tuple(names), tuple(terms), intercept=True), chosen
