"""Two blocks of variables from one formula: y on the left and x on the right."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.core.side import Side
from cpca.errors import CPCAError, check_choice, listing
from cpca.formula import transforms
from cpca.formula.axis import Axis
from cpca.formula.design import MODEL, Design
from cpca.formula.newdata import NewRows
from cpca.formula.numeric import check_not_numbers, holds_numbers, is_number_type, numeric_matrix
from cpca.formula.responses import Memory, ResponseReader, is_selection
from cpca.formula.scope import Scope
from cpca.formula.study import Study, names_in, open_study
from cpca.formula.syntax import call_of, has_dot, read_terms, split, split_formula
from cpca.formula.tables import Table, as_frame, is_labelled, label_text
from cpca.formula.variables import factorize
from cpca.linalg.arrays import Array, check_in_memory, dense
from cpca.linalg.metrics import Diagonal
from cpca.report.describe import design_text
from cpca.report.display import Shown
from cpca.report.formats import some
from cpca.report.summary import Summary


@dataclass(frozen=True)
class Standardiser:
    """Takes the mean and the conditions out of a block, and scales what is left."""

    origin: Array
    coordinates: Array
    spread: Array
    varies: Array  # False where the conditions leave only rounding

    @classmethod
    def of(
        cls, values: Array, side: Side, scale: bool, labels: pd.Index, strict: bool = True
    ) -> Standardiser:
        shifted = values - values[0]
        coordinates = side.basis.read(shifted)
        lengths = np.linalg.norm(shifted - side.basis.expand(coordinates), axis=0)
        varies = lengths > 1e-10 * np.linalg.norm(shifted, axis=0)
        if scale and strict and not varies.all():
            raise CPCAError(
                f"{listing(labels[~varies])} is constant, or follows from the conditions, so it "
                "cannot be scaled. Leave it out, or do not scale."
            )
        spread = np.where(varies & bool(scale), lengths / np.sqrt(max(len(values) - 1, 1)), 1.0)
        return cls(values[0], coordinates, spread, varies)

    def apply(self, values: Array, basis: Array) -> Array:
        return np.asarray((values - self.origin - basis @ self.coordinates) / self.spread)

    def restore(self, values: Array, basis: Array) -> Array:
        return np.asarray(values * self.spread + basis @ self.coordinates + self.origin)


@dataclass(frozen=True)
class Blocks:
    formula: str
    study: Study
    x: Array
    y: Array
    x_labels: pd.Index
    conditions: Design  # with the intercept
    x_study: Study | None  # reads x for new rows, where x is a plain choice of columns

    @property
    def y_labels(self) -> pd.Index:
        return self.study.cols.labels

    def side(self, rows: Any = slice(None)) -> Side:
        design = self.conditions.take(rows)
        count = design.matrix.shape[0]
        return Side(design, Diagonal(count), "rows", count, strict=False)

    def standardised(self, scale: bool, rows: Any = None) -> Standardised:
        chosen = slice(None) if rows is None else rows
        side, x, y = self.side(chosen), self.x[chosen], self.y[chosen]
        x_rule = Standardiser.of(x, side, scale, self.x_labels, rows is None)
        y_rule = Standardiser.of(y, side, scale, self.y_labels, rows is None)
        left = [rule.apply(v, side.vectors) * rule.varies for rule, v in ((x_rule, x), (y_rule, y))]
        return Standardised(left[0], left[1], side, x_rule, y_rule)

    def new_x(self, new: Any) -> tuple[pd.Index, Array, Array]:
        """The labels, the conditions and x of new rows."""
        rows = NewRows(self.study, new)
        design, count = rows.design(), len(self.conditions.names)
        x = design[:, count:] if self.x_study is None else NewRows(self.x_study, new).responses()
        return rows.index, design[:, :count], x

    def facts(self) -> dict[str, Any]:
        facts = {
            "Formula": self.formula[:200],
            "Rows": f"{len(self.x):,}",
            "y": some(self.y_labels),
            "x": some(self.x_labels),
        }
        return facts | (
            {"Conditions": design_text(self.conditions, None)}
            if len(self.conditions.terms) > 1
            else {}
        )


@dataclass(frozen=True)
class Standardised:
    x: Array
    y: Array
    side: Side
    x_rule: Standardiser
    y_rule: Standardiser


class BlockModel(Shown):
    """A checked two-block model, ready to fit."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._blocks.formula

    def _summary(self) -> Summary:
        return Summary(
            "Model, not yet fitted: call .fit()", self._blocks.facts(), {}, self._blocks.study.notes
        )


def read_blocks(
    formula: Any, data: Any, columns: Any, scope: Scope, missing: str, what: str, bar: bool = False
) -> Blocks:
    check_choice("missing", missing, ("drop", "raise"))
    sides, data = split_formula(formula), as_frame(data, "data")
    if sides.cols is not None and not bar:
        raise CPCAError(f"{what} takes no column design. Leave out the bar and what follows it.")
    check_in_memory(data, what)
    pieces = split(sides.rows, "+-")
    fixed = [piece for _, piece in pieces if (call_of(piece) or [""])[0] == "Condition"]
    free = " ".join(f"{sign} {piece}" for sign, piece in pieces if piece not in fixed).strip("+ ")
    plain = (
        _plain_x(sides.responses, free, " + ".join(["1", *fixed]), data, scope)
        if free and is_selection(free)
        else None
    )
    rewritten = (
        formula
        if plain is None
        else f"{sides.responses} ~ {' + '.join(['1', *fixed])}"
        + f" | {sides.cols}" * bool(sides.cols)
    )
    study = open_study(rewritten, data, columns, scope, reserved=() if plain is None else plain[2])
    positional = data is None and not is_labelled(study.block)
    y = numbers_of(study, what)
    gaps = study.missing_in(y) | study.missing_in_design()
    if plain is not None:
        block, memory, _ = plain
        if positional and is_labelled(block) and len(block) == len(y):
            study.rows = Axis(block.index, "rows")
        x_labels = getattr(block, "columns", pd.RangeIndex(block.shape[1]))
        x = dense(numeric_matrix(study.rows.align(block, "the x block")))
        gaps |= study.missing_in(x, x_labels)
    kept = ~study.drop_missing(gaps, missing)
    # PLS depends on the coding, and a column for every level favours no reference.
    design = study.row_design(centre=True, full=True)
    if kept.sum() < 2 or design.constraints is not None:
        raise CPCAError(
            f"{what} needs at least two complete rows, and takes no equal() or null() on them."
        )
    count = sum(len(term.columns) for term in design.terms if term.role != MODEL)
    terms = tuple(term for term in design.terms if term.role != MODEL)
    conditions = Design(
        dense(design.matrix[:, :count]), design.names[:count], terms, intercept=True
    )
    formula = " ".join(formula.split())
    if plain is not None:
        x_study = replace(
            study,
            sides=replace(sides, responses=free),
            memory=memory,
            cols=Axis(x_labels, "responses", stem=memory.stem),
        )
        return Blocks(formula, study, x[kept], y[kept], x_labels, conditions, x_study)
    if count == len(design.names):
        raise CPCAError(f"{what} needs variables on both sides of the '~'.")
    return Blocks(
        formula,
        study,
        dense(design.matrix[:, count:]),
        y[kept],
        pd.Index(design.names[count:]),
        conditions,
        None,
    )


def numbers_of(study: Study, what: str) -> Array:
    """The left side as dense numbers, in which a categorical variable becomes its indicators."""
    block = study.block
    check_in_memory(block, what)
    if sparse.issparse(block):
        raise CPCAError(f"{what} is not offered on sparse input. Pass a dense array.")
    if isinstance(block, pd.DataFrame) and not _all_numbers(block):
        parts = []
        for k, (label, column) in enumerate(block.items()):
            if not holds_numbers(column) and not isinstance(column.dtype, pd.CategoricalDtype):
                codes, levels = factorize(column)
                check_not_numbers(label_text(label), codes, levels)
                if len(levels) == len(column) > 2:
                    raise CPCAError(
                        f"{label_text(label)!r} differs in every row, and looks like "
                        "an ID. Leave it out."
                    )
            part = block.iloc[:, [k]]
            parts.append(part if holds_numbers(column) else transforms.indicators(part, {}))
        study.block = pd.concat(parts, axis=1)
        study.cols = Axis(study.block.columns, "responses")
    return dense(study.responses())


def _all_numbers(block: Any) -> bool:
    if not isinstance(block, pd.DataFrame):
        return True
    return all(map(is_number_type, set(block.dtypes))) or all(
        holds_numbers(c) for _, c in block.items()
    )


def _plain_x(
    left: str, right: str, fixed: str, data: Any, scope: Scope
) -> tuple[Any, Memory, list[str]] | None:
    """The right side read as responses are, which is fast for thousands of columns."""
    table, taken = Table(data), set(names_in(read_terms(fixed)))
    if has_dot(right):
        if has_dot(left):
            return None
        other = ResponseReader(table, scope, taken)
        other.read(left)
        taken |= {table.names[at] for at in other.used}
    reader = ResponseReader(table, scope, taken)
    block = reader.read(right)
    check_in_memory(block, "A two-block method")
    if sparse.issparse(block):
        raise CPCAError("Two-block methods are not offered on sparse input. Pass a dense array.")
    return (
        (block, reader.memory, [table.names[at] for at in reader.used])
        if _all_numbers(block)
        else None
    )
