"""Two blocks of variables from one formula: y on the left and x on the right."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from cpca.engine.design import MODEL, Design
from cpca.errors import CPCAError, check_choice
from cpca.formula.designs.encoder import Encoded
from cpca.formula.designs.variables import names_in, vocabulary
from cpca.formula.expressions.expression import outermost
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.intake.sample import Sample
from cpca.formula.responses.kinds import Mixed
from cpca.formula.responses.reader import read_block
from cpca.formula.responses.selection import is_selection
from cpca.formula.responses.suspects import warn_if_responses
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_frame
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import all_numbers
from cpca.formula.tables.table import Table
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.syntax import Sides, call_of, has_dot, split, split_formula
from cpca.formula.text.terms import named_terms
from cpca.linalg.arrays import check_in_memory, dense
from cpca.methods.multiblock.blocks import RowBlocks, VariableBlock
from cpca.report.describe import design_text
from cpca.report.formats import some


def read_blocks(
    formula: Any,
    data: Any,
    scope: Scope,
    missing: str,
    what: str,
    weights: RowWeights,
    subset: Any,
    bar: bool = False,
    errors: bool = False,
    numeric_booleans: bool = False,
) -> RowBlocks:
    """`numeric_booleans` makes a boolean one column of 0 and 1, whatever else x holds."""
    check_choice("missing", missing, ("drop", "raise"))
    sides = split_formula(formula)
    data = as_frame(data, "data")
    if sides.cols is not None and not bar:
        raise CPCAError(f"{what} takes no column design. Leave out the bar and what follows it.")
    check_in_memory(data, what)
    request = Request(
        formula,
        data,
        scope,
        Mixed(what),
        missing,
        weights=weights,
        takes_errors=errors,
        subset=subset,
    )
    return blocks_of(request, what, numeric_booleans)[0]


def blocks_of(
    request: Request, what: str, numeric_booleans: bool
) -> tuple[RowBlocks, Sample, Encoded]:
    formula = request.formula
    as_block = None if request.layout else _with_x_as_block(request, split_formula(formula))
    sample = take_in(as_block or request)
    # PLS depends on the coding, and a column for every level favours no reference.
    encoded = sample.row_design(centre=True, full=True)
    design = encoded.design
    if design.constraints is not None:
        raise CPCAError(f"{what} takes no equal() or null() on the rows.")
    conditions = conditions_of(design)
    if len(sample.blocks) > 1:
        x = VariableBlock(dense(sample.blocks[1].values), conditions, 1)
        x_axis = sample.blocks[1].cols
        text = sample.blocks[1].labels.recipe.text
        names = list(map(label_text, x_axis.labels))
        warn_if_responses(text, names, x.values, sample.blocks[0], by_name=has_dot(text))
    else:
        columns = _x_columns(design, _booleans(sample, encoded) if numeric_booleans else set())
        x = VariableBlock(
            dense(design.matrix[:, list(columns)]), conditions, None, columns=tuple(columns)
        )
        x_axis = Axis(pd.Index(list(columns.values())), "responses")
    if len(x_axis) == 0:
        raise CPCAError(f"{what} needs variables on both sides of the '~'.")
    study = replace(sample.study(encoded), formula=" ".join(formula.split()))
    facts = {"Formula": study.formula[:200], "Rows": "", "y": some(study.cols.labels)}
    facts["x"] = some(x_axis.labels)
    facts |= {"Conditions": design_text(conditions, None)} if len(conditions.terms) > 1 else {}
    if design.errors:
        units = (f"{one.codes.max() + 1:,} of {one.name}" for one in design.errors)
        facts["Error units"] = ", ".join(units)
    blocks = {"x": (x_axis, x), "y": (study.cols, VariableBlock(sample.values, conditions, 0))}
    return RowBlocks.of(sample, study, blocks, facts, design.errors), sample, encoded


def conditions_of(design: Design) -> Design:
    """The intercept and the conditions, which are a design's first terms."""
    terms = tuple(term for term in design.terms if term.role != MODEL)
    count = sum(len(term.columns) for term in terms)
    return Design(dense(design.matrix[:, :count]), design.names[:count], terms, intercept=True)


def _x_columns(design: Design, booleans: set[str]) -> dict[int, str]:
    """The label of each column of the design that belongs to x, by its position."""
    columns = {}
    for term in design.terms:
        if term.role != MODEL:
            continue
        if term.label in booleans:
            # A column for False beside that for True would count the variable twice.
            columns[term.columns[-1]] = term.label
        else:
            columns |= {column: design.names[column] for column in term.columns}
    return columns


def _booleans(sample: Sample, encoded: Encoded) -> set[str]:
    """The factors that a design gives two levels, but a block reads as the numbers 0 and 1."""
    booleans = set()
    for factor, coding in encoded.encoder.codings.items():
        if coding.levels is None or infer_dtype(coding.levels) != "boolean":
            continue
        if factor.kind == "lookup":
            is_number = pd.Series(sample.names.lookup(factor.text)).dtype != "category"
        else:
            is_number = outermost(factor) != "C"
        if is_number:
            booleans.add(factor.text)
    return booleans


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
    table = Table(request.data)
    scope = request.scope
    design = " + ".join(["1", *fixed])
    taken = {
        *names_in(named_terms(design, vocabulary(table, scope))),
        *request.weights.column_names,
    }
    if has_dot(free):
        taken |= {table.names[at] for at in read_block(sides.responses, table, scope, taken).used}
    x = read_block(free, table, scope, taken)
    if not all_numbers(x.block):
        return None
    formula = f"{sides.responses} ~ {design}"
    if sides.cols:
        formula += f" | {sides.cols}"
    return replace(
        request, formula=formula, blocks={"x": free}, reserved=[table.names[at] for at in x.used]
    )
