"""Two blocks of variables from one formula: y on the left and x on the right."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.engine.design import MODEL, Design, Units
from cpca.engine.side import Side
from cpca.errors import CPCAError, check_choice, listing
from cpca.formula.designs.variables import names_in, vocabulary
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.intake.study import Study
from cpca.formula.responses.kinds import Mixed
from cpca.formula.responses.reader import read_block
from cpca.formula.responses.selection import is_selection
from cpca.formula.responses.suspects import warn_if_responses
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_frame
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import (
    all_numbers,
)
from cpca.formula.tables.table import Table
from cpca.formula.text.syntax import Sides, call_of, has_dot, split, split_formula
from cpca.formula.text.terms import named_terms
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
        cls,
        values: Array,
        side: Side,
        scale: bool,
        labels: pd.Index,
        whole: Standardiser | None = None,
    ) -> Standardiser:
        """A variable that is constant in a resample keeps its spread in the `whole` data."""
        shifted = values - values[0]
        coordinates = side.basis.read(shifted)
        lengths = np.linalg.norm(shifted - side.basis.expand(coordinates), axis=0)
        varies = lengths > 1e-10 * np.linalg.norm(shifted, axis=0)
        if scale and whole is None and not varies.all():
            raise CPCAError(
                f"{listing(labels[~varies])} is constant, or follows from the conditions, so it "
                "cannot be scaled. Leave it out, or do not scale."
            )
        spread = np.where(
            varies & bool(scale),
            lengths / np.sqrt(max(len(values) - 1, 1)),
            1.0 if whole is None else whole.spread,
        )
        return cls(values[0], coordinates, spread, varies)

    def apply(self, values: Array, basis: Array) -> Array:
        return np.asarray((values - self.origin - basis @ self.coordinates) / self.spread)

    def restore(self, values: Array, basis: Array) -> Array:
        return np.asarray(values * self.spread + basis @ self.coordinates + self.origin)


@dataclass(frozen=True)
class TwoBlocks:
    study: Study
    x: Array
    y: Array
    x_axis: Axis
    conditions: Design  # with the intercept
    errors: tuple[Units, ...]

    @property
    def x_labels(self) -> pd.Index:
        return self.x_axis.labels

    @property
    def y_labels(self) -> pd.Index:
        return self.study.cols.labels

    def side(self, rows: Any = slice(None)) -> Side:
        design = self.conditions.take(rows)
        count = design.matrix.shape[0]
        return Side(design, Diagonal(count), "rows", count, strict=False)

    def standardised(
        self, scale: bool, rows: Any = None, whole: Standardised | None = None
    ) -> Standardised:
        chosen = slice(None) if rows is None else rows
        side, x, y = self.side(chosen), self.x[chosen], self.y[chosen]
        x_rule = Standardiser.of(x, side, scale, self.x_labels, whole.x_rule if whole else None)
        y_rule = Standardiser.of(y, side, scale, self.y_labels, whole.y_rule if whole else None)
        left = [rule.apply(v, side.vectors) * rule.varies for rule, v in ((x_rule, x), (y_rule, y))]
        return Standardised(left[0], left[1], side, x_rule, y_rule)

    def new_x(self, new: Any) -> tuple[pd.Index, Array, Array]:
        """The labels, the conditions and x of new rows."""
        rows = NewRows(self.study, new)
        design, count = rows.design(), len(self.conditions.names)
        x = rows.responses(1) if len(self.study.blocks) > 1 else design[:, count:]
        return rows.index, design[:, :count], x

    def facts(self) -> dict[str, Any]:
        facts = {
            "Formula": self.study.formula[:200],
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

    def __init__(self, blocks: TwoBlocks) -> None:
        self._blocks = blocks

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._blocks.study.formula

    def _summary(self) -> Summary:
        return Summary(
            "Model, not yet fitted: call .fit()",
            self._blocks.facts(),
            {},
            list(self._blocks.study.notes),
        )


def read_blocks(
    formula: Any,
    data: Any,
    scope: Scope,
    missing: str,
    what: str,
    bar: bool = False,
    errors: bool = False,
) -> TwoBlocks:
    check_choice("missing", missing, ("drop", "raise"))
    sides, data = split_formula(formula), as_frame(data, "data")
    if sides.cols is not None and not bar:
        raise CPCAError(f"{what} takes no column design. Leave out the bar and what follows it.")
    check_in_memory(data, what)
    request = Request(formula, data, scope, Mixed(what), missing, takes_errors=errors)
    sample = take_in(_with_x_as_block(request, sides) or request)
    # PLS depends on the coding, and a column for every level favours no reference.
    encoded = sample.row_design(centre=True, full=True)
    design = encoded.design
    if len(sample.rows) < 2 or design.constraints is not None:
        raise CPCAError(
            f"{what} needs at least two complete rows, and takes no equal() or null() on them."
        )
    terms = tuple(term for term in design.terms if term.role != MODEL)
    count = sum(len(term.columns) for term in terms)
    conditions = Design(
        dense(design.matrix[:, :count]), design.names[:count], terms, intercept=True
    )
    if len(sample.blocks) > 1:
        x, x_axis = sample.blocks[1].values, sample.blocks[1].cols
        text, names = sample.blocks[1].labels.recipe.text, list(map(label_text, x_axis.labels))
        warn_if_responses(text, names, x, sample.blocks[0], by_name=has_dot(text))
    else:
        x, x_axis = (
            dense(design.matrix[:, count:]),
            Axis(pd.Index(design.names[count:]), "responses"),
        )
    if x.shape[1] == 0:
        raise CPCAError(f"{what} needs variables on both sides of the '~'.")
    study = replace(sample.study(encoded), formula=" ".join(formula.split()))
    return TwoBlocks(study, x, sample.values, x_axis, conditions, design.errors)


def _with_x_as_block(request: Request, sides: Sides) -> Request | None:
    """A plain choice of numbers is read as responses are, which is fast for thousands."""
    pieces = split(sides.rows, "+-")
    fixed = [
        piece
        for sign, piece in pieces
        if sign != "-" and (call_of(piece) or [""])[0] in ("Condition", "Error")
    ]
    free = " ".join(
        f"{sign} {piece}" for sign, piece in pieces if piece not in fixed or sign == "-"
    ).strip("+ ")
    if not (free and is_selection(free)) or (has_dot(free) and has_dot(sides.responses)):
        return None
    table, scope, design = Table(request.data), request.scope, " + ".join(["1", *fixed])
    taken = set(names_in(named_terms(design, vocabulary(table, scope))))
    if has_dot(free):
        taken |= {table.names[at] for at in read_block(sides.responses, table, scope, taken).used}
    x = read_block(free, table, scope, taken)
    if not all_numbers(x.block):
        return None
    formula = f"{sides.responses} ~ {design}" + f" | {sides.cols}" * bool(sides.cols)
    return replace(
        request, formula=formula, blocks={"x": free}, reserved=[table.names[at] for at in x.used]
    )
