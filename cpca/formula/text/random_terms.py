"""The text of lme4's random terms, such as (1 + time | subject)."""

from __future__ import annotations

from typing import Any, NamedTuple

from cpca.errors import CPCAError, shorten
from cpca.formula.text.syntax import call_of, split, split_formula


class WrittenRandom(NamedTuple):
    effects: str
    grouping: str
    is_correlated: bool


def written_random(term: str) -> WrittenRandom | None:
    """The two sides of its bar, if the term is a random one."""
    call = call_of(term)
    pieces = [text for _, text in split(call[1], "|")] if call and not call[0] else []
    if len(pieces) < 2:
        return None
    is_double = len(pieces) == 3 and not pieces[1]
    if not (len(pieces) == 2 or is_double) or not pieces[0] or not pieces[-1]:
        raise CPCAError(
            f"Cannot read the random term {shorten(term, 60)!r}. Write (1 | subject), "
            "(1 + time | subject) or (1 + time || subject)."
        )
    return WrittenRandom(pieces[0], pieces[-1], not is_double)


def has_random_terms(formula: Any) -> bool:
    pieces = split(split_formula(formula).rows, "+-")
    return any(written_random(piece) is not None for _, piece in pieces)
