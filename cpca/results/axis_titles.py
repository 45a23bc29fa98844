"""What a plot calls a component: RDA1 or PCoA1, where the tables say PC1."""

from __future__ import annotations

from cpca.engine.limits import Trait
from cpca.engine.projection import Projection
from cpca.engine.side import Side
from cpca.engine.term_spaces import Selection
from cpca.report.plots.words import plain, text

# For data of each kind: without a design, with one for the rows, and with one for the columns.
_STEMS = {
    Trait.ITEMS: ("MCA", "Constrained MCA", "Constrained MCA"),
    Trait.COUNTS: ("CA", "CCA", "dc-CA"),
    Trait.DISTANCES: ("PCoA", "dbRDA", "dbRDA"),
    None: ("PC", "RDA", "CPC"),
}


def free_stem(part: Projection) -> str:
    """Of an unconstrained component of such data."""
    return _stems(part)[0]


def axis_name(part: Projection, number: int, part_name: str) -> str:
    free, of_rows, of_cols = _stems(part)
    if len(part.choices) != 1:
        return of_part(number, part_name if not part.choices else "")
    choice = part.choices[0]
    rows = part.analysis.rows
    cols = part.analysis.cols
    by_rows = not choice.rows.residual and bool(choice.rows.terms)
    by_cols = not choice.cols.residual and bool(choice.cols.terms)
    if by_rows and set(choice.rows.terms) <= set(rows.error_terms):
        return f"{free}{number} of {_terms(rows, choice.rows)}"
    if not by_rows and not by_cols:
        is_left = (rows.model and choice.rows != Selection.total(rows)) or (
            cols.model and choice.cols != Selection.total(cols)
        )
        return f"Residual {free}{number}" if is_left else f"{free}{number}"
    stem = of_cols if by_cols else of_rows
    if by_cols and not by_rows and stem == "dc-CA":
        stem = of_rows
    some = [
        _terms(side, chosen)
        for side, chosen, is_used in ((rows, choice.rows, by_rows), (cols, choice.cols, by_cols))
        if is_used and set(chosen.terms) != set(side.model)
    ]
    return f"{stem}{number}" + (f" of {' × '.join(some)}" if some else "")


def of_part(number: int, part_name: str) -> str:
    return f"Component {number}" + (f" of {text(plain(part_name), 40)}" if part_name else "")


def _stems(part: Projection) -> tuple[str, str, str]:
    traits = part.traits
    return next(stems for trait, stems in _STEMS.items() if trait is None or trait in traits)


def _terms(side: Side, chosen: Selection) -> str:
    return text(" + ".join(plain(side.terms[k].label) for k in chosen.terms), 40)
