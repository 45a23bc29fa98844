"""Multiple correspondence analysis, with constraints on the rows and on the categories."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.core.fit import Fit
from cpca.core.partition import Partition
from cpca.core.pose import Options, drop_incomplete, row_metric_of
from cpca.core.problem import Problem, TableProblem
from cpca.core.shares import leading_table
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.formula.axis import Axis
from cpca.formula.design import CONDITION, MODEL, Design
from cpca.formula.encoder import Encoder
from cpca.formula.scope import Scope
from cpca.formula.study import Study, column_variables, names_in, open_study
from cpca.formula.syntax import Terms, read_terms
from cpca.formula.tables import Table, as_frame, label_text
from cpca.linalg.arrays import check_in_memory, side_by_side
from cpca.linalg.metrics import Diagonal
from cpca.methods.coordinates import TableComponents, TableResults
from cpca.methods.items import Items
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
            self._title, self._facts(), sections | self._more_sections(), self._fit.study.notes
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
    own = {str(item): read_terms(str(text)) for item, text in (row_designs or {}).items()}
    scope = Scope.capture(f"{formula} {row_designs or ''}", context)
    reserved = [freq_weights, *(name for terms in own.values() for name in names_in(terms))]
    study = open_study(formula, data, None, scope, reserved=reserved)
    options = Options(freq_weights=freq_weights, missing="raise" if missing == "raise" else "drop")
    items, indicator = Items.of(_answers(study, options, own, keep_missing=missing == "category"))
    rows, designs = _row_designs(study, items, own)
    study.items, study.cols = study.cols, Axis(items.table.index, "responses")
    given = column_variables(as_frame(columns, "columns"), study.cols).frame
    study.columns = Table(
        pd.concat([items.table.drop(columns=given.columns, errors="ignore"), given], axis=1)
    )
    cols = study.column_design(True, items.constraints).explicit()
    cols = cols.after(np.eye(len(items.levels))[items.owner], "items", False)
    metric, counts = row_metric_of(study, options)
    problem = TableProblem(
        indicator,
        study.cols.labels,
        rows,
        cols,
        metric,
        Diagonal(len(study.cols)),
        counts,
        tall=True,
    )
    return MCAModel(study, problem, Scheme(items, theta == "own", designs))


def _answers(
    study: Study, options: Options, own: dict[str, Terms], keep_missing: bool
) -> pd.DataFrame:
    check_in_memory(study.block, "mca()")
    if sparse.issparse(study.block) or study.block.shape[1] < 2:
        raise CPCAError(
            "mca() needs two or more categorical items, one in each column. For counts, use ca()."
        )
    frame, study.block = pd.DataFrame(study.block), None
    gaps = (
        {}
        if keep_missing
        else {label_text(k): column.isna().to_numpy() for k, column in frame.items()}
    )
    for terms in own.values():
        gaps |= study.missing_in_design(terms)
    drop_incomplete(study, options, gaps)
    return frame if study.rows.keep is None else frame.iloc[study.rows.keep]


@dataclass
class _JointEncoder(Encoder):
    """The formula's row design, and then each item's own without its intercept."""

    others: list[Encoder] = field(default_factory=list)

    def encode(self, frame: pd.DataFrame, balanced: bool = False, extra: Any = None) -> Any:
        own = [other.encode(frame, balanced, extra)[:, 1:] for other in self.others]
        return side_by_side([super().encode(frame, balanced, extra), *own])


def _row_designs(study: Study, items: Items, own: dict[str, Terms]) -> tuple[Design, Any]:
    if not own:
        return study.row_design(centre=True), None
    unknown = set(own) - set(items.levels)
    if unknown:
        raise CPCAError(
            f"row_designs names {listing(sorted(unknown))}, but the items are "
            f"{listing(items.levels)}."
        )
    distinct = [terms for terms in dict.fromkeys(own.values()) if terms != study.row_terms]
    study.encoder = joint = _JointEncoder(
        study.row_terms, True, others=[Encoder(t, True) for t in distinct]
    )
    designs = [encoder.design(study.row_names) for encoder in (joint, *joint.others)]
    if any(design.constraints is not None for design in designs):
        raise CPCAError("row_designs takes ordinary terms, not equal() or null().")
    terms, names, roles = [designs[0].terms[0]], ["Intercept"], {}
    for key, design in zip([study.row_terms, *distinct], designs, strict=True):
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
    chosen = [roles[own.get(item, study.row_terms)] for item in items.levels]
    return Design(matrix, tuple(names), tuple(terms), intercept=True), chosen
