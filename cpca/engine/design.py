"""External information, G or H (T&H, section 2.2): a matrix whose columns belong to terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cpca.linalg.arrays import Array, Matrix, dense
from cpca.linalg.basis import null_space
from cpca.linalg.tolerances import ALIASED

CENTRE = "centre"
CONDITION = "condition"
MODEL = "model"
ERROR = "error"


@dataclass(frozen=True)
class Term:
    label: str
    columns: range
    role: str = MODEL
    factors: frozenset[str] = frozenset()  # empty for the intercept
    redundant: bool = False  # its columns overlap by construction, which needs no warning
    constraint: bool = False  # the term is the null space of `Design.constraints`
    categorical: frozenset[str] = frozenset()  # those of its factors that have levels
    levels: int = 0  # of a lone factor whose columns are indicators, of all or all but one
    # The last two are set for a column design only.
    given: bool = False  # its columns are weights of the responses, as the user gave them
    own_coding: bool = False  # its factors all have levels, and the user chose the coding of one


@dataclass(frozen=True)
class Units:
    """An Error() term: groups of rows, such as subjects, that share a random effect."""

    name: str
    codes: Array
    count: int = 0  # of the units, where some have no row among these
    slopes: Array | None = None  # where the effect is a slope, each row's value of its variable

    @property
    def label(self) -> str:
        return f"Error({self.name})"

    @property
    def values(self) -> Array:
        """What each row takes of its unit's effect."""
        return np.ones(len(self.codes)) if self.slopes is None else self.slopes

    def take(self, rows: Array) -> Units:
        slopes = None if self.slopes is None else self.slopes[rows]
        return Units(self.name, self.codes[rows], max(self.count, self.codes.max() + 1), slopes)


@dataclass(frozen=True)
class Design:
    matrix: Matrix
    names: tuple[str, ...] = ()
    terms: tuple[Term, ...] = ()
    intercept: bool = False  # the first column is all ones
    constraints: Array | None = None
    implied: bool = False  # the intercept comes from centring alone; the formula has none
    bare: bool = False  # the side has no design, and its one label is Total
    sum_coded: Callable[[], Matrix] | None = None  # the same design in sum-to-zero coding
    errors: tuple[Units, ...] = ()  # the coarsest first; they have no columns in `matrix`
    single_rows: str = ""  # the label of an Error() term of single rows, which is the residual
    # Factors that only an Error() term names, and that may be repeated measures or serial numbers.
    unnamed: tuple[Units, ...] = ()

    @classmethod
    def empty(cls, size: int) -> Design:
        return cls(np.zeros((size, 0)), bare=True)

    @classmethod
    def of(cls, matrix: Array, label: str, names: list[str] | None = None) -> Design:
        """One term, taken as given."""
        names = names or [f"{label}[{k}]" for k in range(matrix.shape[1])]
        term = Term(label, range(len(names)), factors=frozenset([label]), redundant=True)
        return cls(matrix, tuple(names), (term,))

    @property
    def has_own_slopes(self) -> bool:
        return any(units.slopes is not None for units in self.errors)

    @property
    def has_own_labels(self) -> bool:
        """Whether there is a coefficient for each row or response, and not for each column."""
        return self.bare or self.constraints is not None

    def after(self, columns: Array, label: str, intercept: bool) -> Design:
        """This design, with `columns` put first and left out of the total."""
        count = columns.shape[1]
        moved = (
            replace(t, columns=range(t.columns.start + count, t.columns.stop + count))
            for t in self.terms
        )
        first = Term(label, range(count), CENTRE, redundant=True)
        names = (label,) * count + self.names
        matrix = np.hstack([columns, dense(self.matrix)])
        sum_coded = self.sum_coded and _Beside(columns, self.sum_coded, columns[:, :0])
        return Design(
            matrix, names, (first, *moved), intercept, self.constraints, True, self.bare, sum_coded
        )

    def explicit(self) -> Design:
        """This design, with its constraint written out as the columns of its null space."""
        if self.constraints is None:
            return self
        # Not an orthonormal basis, which would mix variables whose units differ.
        null = null_space(self.constraints.T, ALIASED * np.linalg.norm(self.constraints, axis=1))
        start = len(self.names)
        count = null.shape[1]
        label = next(term.label for term in self.terms if term.constraint)
        written = Term(
            label, range(start, start + count), MODEL, frozenset([label]), redundant=True
        )
        terms = (*(term for term in self.terms if not term.constraint), written)
        names = self.names + tuple(f"{label}[{k}]" for k in range(count))
        sum_coded = self.sum_coded and _Beside(null[:, :0], self.sum_coded, null)
        matrix = np.hstack([dense(self.matrix), null])
        return Design(matrix, names, terms, self.intercept, sum_coded=sum_coded)

    def take(self, rows: Array) -> Design:
        return replace(
            self,
            matrix=self.matrix[rows],
            constraints=None if self.constraints is None else self.constraints[rows],
            sum_coded=None if self.sum_coded is None else _Rows(self.sum_coded, rows),
            errors=tuple(units.take(rows) for units in self.errors),
            unnamed=(),
        )


@dataclass(frozen=True)
class _Beside:
    before: Array
    source: Callable[[], Matrix]
    after: Array

    def __call__(self) -> Matrix:
        return np.hstack([self.before, dense(self.source()), self.after])


@dataclass(frozen=True)
class _Rows:
    source: Callable[[], Matrix]
    rows: Array

    def __call__(self) -> Matrix:
        return self.source()[self.rows]


def only_in_error(name: str) -> str:
    return (
        f"{name!r} is named only in Error(), so it has no test, and its effect counts as error. To "
        f"test it, as afex would, name it in the model too: '... * C({name}) + Error(...)'."
    )
