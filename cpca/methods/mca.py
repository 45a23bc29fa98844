"""Multiple correspondence analysis, with constraints on the rows and on the categories."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from cpca.core.fit import Fit
from cpca.core.partition import Partition
from cpca.core.problem import Problem, TableProblem
from cpca.core.shares import leading_table
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.formula.design import CONDITION, MODEL, Design
from cpca.formula.designs.encoder import Encoded
from cpca.formula.designs.item_constraints import ItemConstraints
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.intake.sample import Sample
from cpca.formula.intake.study import Study
from cpca.formula.responses.items import Items
from cpca.formula.responses.kinds import Answers
from cpca.formula.tables.weights import RowWeights
from cpca.linalg.arrays import side_by_side
from cpca.linalg.metrics import Diagonal
from cpca.methods.coordinates import TableComponents, TableResults
from cpca.methods.subsets import Scheme, Subset, SubsetComponents
from cpca.model import Posed
from cpca.report import describe
from cpca.report.formats import some
from cpca.report.plots import ordination
from cpca.report.plots.maps import Layer
from cpca.report.summary import Summary


class MCAComponents(TableComponents):
    """`loadings` are the category points, and `scores` the object scores."""

    _found: SubsetComponents

    @property
    def col_contributions(self) -> pd.DataFrame:
        """Each category's share of each component's inertia."""
        return self._fit.by_response(self._found.contributions(self._right), self._names)

    def adjusted(self, method: str = "benzecri") -> pd.DataFrame:
        """The inertias over 1/K, for K items, adjusted for the Burt table's diagonal blocks.

        Both methods give (K/(K − 1))²(λ − 1/K)². `"benzecri"` divides by the sum of those, and
        `"greenacre"` by the mean inertia of the off-diagonal blocks.
        """
        check_choice("method", method, ("benzecri", "greenacre"))
        subset = self._found.piece
        (inertias, _, rank), count = subset.solution, subset.count
        if subset.explained or self._turn.method:
            raise CPCAError(
                "Adjusted inertias are not defined for rotated or row-explained components."
            )
        adjusted = (count / (count - 1) * (inertias[inertias > 1 / count + 1e-12] - 1 / count)) ** 2
        total = adjusted.sum()
        if method == "greenacre":
            if abs(inertias.sum() - rank / count) > 1e-8:
                raise CPCAError(
                    "Constraints across items mix the Burt table's blocks. Use method='benzecri'."
                )
            total = count / (count - 1) * (inertias @ inertias - rank / count**2)
        shown = adjusted[: len(self)]
        return pd.DataFrame(
            {"inertia": shown, "proportion": shown / total}, self._names[: len(shown)]
        )

    def _layers(self, view: ordination.View, scaling: str | None, scores: str) -> list[Layer]:
        rows, columns, *others = super()._layers(view, scaling, scores)
        items = self._found.piece.scheme.items.table["item"]
        columns = replace(
            columns, name="Categories", groups=items if items.nunique() <= 7 else None
        )
        # Tens of thousands of respondents would hide the categories, so they come on request.
        shown = [rows, replace(columns, groups=None)] if view.color is not None else [columns]
        return [*shown, *others]


class MCAResults(TableResults):
    """A fitted `mca()` model.

    `part()` and `components()` use each subset's own metric. `anova()` and the tests use the
    metric of the unconstrained analysis, in which the parts add up.
    """

    _title = "Multiple correspondence analysis"
    _components = MCAComponents

    def __init__(self, fit: Fit, scheme: Scheme) -> None:
        super().__init__(fit)
        self._scheme = scheme

    def components(
        self, n: int | None = None, rows: Any = None, cols: Any = None, typ: int | str = 1
    ) -> MCAComponents:
        """Short for `part(rows, cols, typ).components(n)`."""
        return cast(MCAComponents, super().components(n, rows, cols, typ))

    def _piece(self, rows: Any, cols: Any, typ: Any) -> Subset:
        subset = Subset(self._fit.partition, self._scheme, (rows, cols, typ))
        if subset.explained and self._scheme.own_theta:
            warn(
                "In its own metric a row-explained subset is degenerate: even pure noise has "
                "inertias of 1. Leave out theta='own' unless you are reproducing that definition."
            )
        return subset

    @property
    def _partition(self) -> Partition:
        if self._scheme.designs is not None:
            raise CPCAError(
                "With row_designs the items have no common partition or test. Use "
                "part() and components()."
            )
        return self._fit.partition

    def _facts(self) -> dict[str, Any]:
        facts = describe.fit_facts(self._fit) if self._scheme.designs else super()._facts()
        facts["Responses"] = (
            some(list(self._scheme.items.levels)) + f" ({len(self._fit.study.cols):,} categories)"
        )
        return facts | ({"Row design": "one for each item"} if self._scheme.designs else {})

    def _more_sections(self) -> dict[str, pd.DataFrame]:
        subset = Subset(self._fit.partition, self._scheme, (None, None, 1))
        if subset.explained:
            return {}
        return {
            "Adjusted inertias (Benzecri)": MCAComponents(self._fit, subset.decompose(5)).adjusted()
        }

    def _more_notes(self) -> list[str]:
        plain = len(self._fit.partition.rows.terms) == 1
        return (
            []
            if plain and self._fit.partition.cols.design.bare
            else ["Leading components use each subset's own metric, unlike the other tables."]
        )

    def _summary(self) -> Summary:
        if self._scheme.designs is None:
            return super()._summary()
        leading = leading_table({"Default": self._piece(None, None, 1)})
        sections = {
            "Leading components": describe.leading_section(leading, self.total_ss, self._unit)
        }
        return Summary(
            self._title,
            self._facts(),
            sections | self._more_sections(),
            list(self._fit.study.notes),
        )

    def _tables(self) -> dict[str, Any]:
        if self._scheme.designs is None:
            return super()._tables()
        return MCAComponents(self._fit, self._piece(None, None, 1).decompose(10))._tables()


class MCAModel(Posed):
    """What `mca()` returns."""

    def __init__(self, study: Study, problem: Problem, scheme: Scheme) -> None:
        super().__init__(study, problem)
        self._scheme = scheme

    def fit(self) -> MCAResults:
        """Fit the model."""
        if self._scheme.designs is None:
            return MCAResults(self._solve(), self._scheme)
        # The items' designs overlap by construction, so aliasing among them is no news.
        return MCAResults(Fit(Partition(self._problem), self._study), self._scheme)


def mca(
    formula: str,
    data: Any = None,
    columns: Any = None,
    *,
    freq_weights: Any = None,
    row_designs: Mapping[str, str] | None = None,
    theta: str = "conditions",
    missing: str = "drop",
    context: Any = None,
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
        Scope.capture(f"{formula} {row_designs or ''}", context),
        Answers("mca()", keep_missing=missing == "category"),
        "raise" if missing == "raise" else "drop",
        columns,
        weights=RowWeights(freq_weights=freq_weights),
        designs={str(item): str(text) for item, text in (row_designs or {}).items()},
    )
    sample = take_in(request)
    items = sample.blocks[0].responses.items
    assert items is not None
    encoded, rows, designs = _row_designs(sample, items)
    cols = sample.column_design(True, ItemConstraints(items)).explicit()
    cols = cols.after(np.eye(len(items.levels))[items.owner], "items", False)
    problem = TableProblem(
        sample.values,
        sample.cols.labels,
        rows,
        cols,
        sample.row_metric,
        Diagonal(len(sample.cols)),
        sample.counts,
        tall=True,
    )
    return MCAModel(sample.study(*encoded), problem, Scheme(items, theta == "own", designs))


def _row_designs(sample: Sample, items: Items) -> tuple[list[Encoded], Design, Any]:
    """The formula's row design, and beside it each item's own without its intercept."""
    common, own = sample.parsed.row_terms, sample.parsed.designs
    unknown = set(own) - set(items.levels)
    if unknown:
        raise CPCAError(
            f"row_designs names {listing(sorted(unknown))}, but the items are "
            f"{listing(items.levels)}."
        )
    distinct = list(dict.fromkeys([common, *own.values()]))
    encoded = [sample.row_design(centre=True, terms=terms) for terms in distinct]
    designs = [one.design for one in encoded]
    if not own:
        return encoded, designs[0], None
    if any(design.constraints is not None for design in designs):
        raise CPCAError("row_designs takes ordinary terms, not equal() or null().")
    terms, names, roles = [designs[0].terms[0]], ["Intercept"], {}
    for key, design in zip(distinct, designs, strict=True):
        shift, first = len(names) - 1, len(terms) - 1
        roles[key] = tuple(
            [first + k for k, t in enumerate(design.terms) if t.role == r]
            for r in (CONDITION, MODEL)
        )
        for term in design.terms[1:]:
            columns = range(term.columns.start + shift, term.columns.stop + shift)
            terms.append(replace(term, columns=columns, role=CONDITION))
        names += design.names[1:]
    matrix = side_by_side([designs[0].matrix, *(design.matrix[:, 1:] for design in designs[1:])])
    chosen = [roles[own.get(item, common)] for item in items.levels]
    return encoded, Design(matrix, tuple(names), tuple(terms), intercept=True), chosen
