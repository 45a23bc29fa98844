"""The labels that users give as `rows=` and `cols=`, to the engine's terms and back."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from cpca.arguments import SSType, TermLabels
from cpca.engine.anova_lines import RESIDUAL, TOTAL
from cpca.engine.external import ExternalAnalysis
from cpca.engine.projection import Choice, Projection
from cpca.engine.side import Side
from cpca.engine.term_spaces import RESIDUAL_ALONE, Selection
from cpca.errors import CPCAError, check_choice, listing, show, suggestion
from cpca.formula.text.syntax import call_of, split


def choice_of(
    analysis: ExternalAnalysis, rows: TermLabels | None, cols: TermLabels | None, typ: SSType = 1
) -> Choice:
    check_choice("typ", typ, get_args(SSType))
    return Choice(selection_of(analysis.rows, rows), selection_of(analysis.cols, cols), typ)


def selection_of(side: Side, labels: TermLabels | None) -> Selection:
    if labels is None:
        return Selection.default(side)
    if isinstance(labels, Mapping):
        raise CPCAError(
            f"{side.name}= takes a label or a list of them. Only part() and components() of an "
            "mca() take a dict."
        )
    given = [labels] if isinstance(labels, str) or not np.iterable(labels) else list(labels)
    if not given:
        raise CPCAError(f"{side.name}= is empty. Choose from {listing(_choices(side), 12)}.")
    selections = [_find(side, label) for label in given]
    if len(selections) == 1:
        return selections[0]
    terms = sorted({k for one in selections for k in one.terms})
    return Selection(terms, any(one.residual for one in selections))


def selection_label(side: Side, selection: Selection) -> str:
    if selection == Selection.total(side) and (selection.terms or side.design.bare):
        return TOTAL
    labels = [side.terms[k].label for k in selection.terms]
    if selection.residual:
        labels.append(RESIDUAL)
    return " + ".join(labels)


def part_label(part: Projection) -> str:
    rows = part.analysis.rows
    cols = part.analysis.cols
    names = [
        f"rows: {selection_label(rows, choice.rows)}; cols: {selection_label(cols, choice.cols)}"
        for choice in part.choices
    ]
    types = "".join(
        f"; typ {typ}" for typ in dict.fromkeys(c.typ for c in part.choices) if typ != 1
    )
    return (names[0] if len(names) == 1 else " + ".join(f"({name})" for name in names)) + types


def _find(side: Side, label: Any) -> Selection:
    if label in (RESIDUAL, TOTAL):
        return Selection.total(side) if label == TOTAL else RESIDUAL_ALONE
    key = _key(str(label))
    if key == _key(side.design.single_rows) and key:
        return RESIDUAL_ALONE
    if key == "Model" and side.model and not any(term.label == key for term in side.terms):
        return Selection.default(side)
    for wanted in (key, f"Condition({key})", f"C({key})"):
        for spelling in (str, _key):
            for k, term in enumerate(side.terms):
                if spelling(term.label) in (label, wanted):
                    return Selection([k], False)
    uncoded = [k for k, term in enumerate(side.terms) if _key(_uncoded(term.label)) == key]
    if len(uncoded) == 1:
        return Selection(uncoded, False)
    call = call_of(str(label))
    if call and call[0] == "Condition" and "+" in call[1]:
        return selection_of(side, [f"Condition({term})" for _, term in split(call[1], "+")])
    if key == "Condition" and side.conditions:
        return Selection(side.conditions, False)
    raise CPCAError(
        f"For the {side.name}, {show(label)} is not a label of this model."
        f"{suggestion(str(label), _choices(side))} Choose from {listing(_choices(side), 12)}."
    )


def _choices(side: Side) -> list[str]:
    return (
        [TOTAL]
        if side.design.bare
        else [*(side.terms[k].label for k in side.order), RESIDUAL, TOTAL]
    )


def _uncoded(label: str) -> str:
    """With `week` for `C(week)`."""
    return re.sub(r"\bC\((\w+)\)", r"\1", label)


def _key(label: str) -> str:
    """A label, free of spaces, back-quotes and the order of an interaction's factors."""
    bare = re.sub(r"[\s`]", "", label)
    if call := re.fullmatch(r"Error\((.*)\)", bare):
        return f"Error({_key(call[1])})"
    return ":".join(sorted(bare.split(":"))) if "(" not in bare else bare
