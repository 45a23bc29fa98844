"""The subsets S1 to S9 of Hwang and Takane (2002), each in its own metric Θ.

The engine reduces the indicator matrix to F'Z and the residual cross-product: a Burt table with
the row design taken out. A subset projects each item on its own row subspace, and Θ is K times
the diagonal blocks of such a table. So all nine need nothing more from the N rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from cpca.arguments import TestType
from cpca.engine.external import ExternalAnalysis
from cpca.engine.internal import internal_analysis
from cpca.engine.projection import Choice, Projection
from cpca.engine.side import Side
from cpca.engine.term_spaces import selected_space
from cpca.errors import CPCAError, check_choice
from cpca.formula.responses.items import Items
from cpca.linalg.arrays import Array
from cpca.linalg.basis import complement
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ORTHOGONAL

OwnRows: TypeAlias = Literal["default", "residual", "total"]
_NULL = 1e-11  # inertias lie between 0 and 1


@dataclass(frozen=True)
class ItemModel:
    """What an MCA adds to the engine's problem."""

    categories: Items
    own_theta: bool
    designs: list[tuple[list[int], list[int]]] | None  # each item's conditions and model terms


class Pick(NamedTuple):
    """With row_designs, `choice.rows` is not used, and `own` says what an item keeps."""

    choice: Choice
    own: OwnRows = "default"


class CategorySpace(NamedTuple):
    """A subspace of the categories, and each item's rows within it."""

    axes: Array  # orthonormal, for whitened categories
    spaces: list[Subspace]
    unconditioned: list[Subspace]  # those that give Θ


class Subset(Projection):
    """A sum of `layers`. Each has a pick for every item, and most subsets have one, of one pick."""

    def __init__(
        self, analysis: ExternalAnalysis, items: ItemModel, layers: list[list[Pick]]
    ) -> None:
        self.items = items
        self.layers = layers
        self.count = len(items.categories.levels)
        picks = [pick for layer in layers for pick in layer]
        choices = [p.choice for k, p in enumerate(picks) if p not in picks[:k]]
        for choice in choices:
            check_choice("typ", choice.typ, get_args(TestType))
        super().__init__(analysis, [choice.cell(analysis) for choice in choices], choices)
        self.pieces = [self._piece(layers[0])]
        for layer in layers[1:]:
            self.pieces = _added(self.pieces, self._piece(layer), items.categories.owner)
        self.explained = any(
            a is not b for p in self.pieces for a, b in zip(p.spaces, p.unconditioned, strict=True)
        )

    @classmethod
    def of(cls, analysis: ExternalAnalysis, items: ItemModel, pick: Pick) -> Subset:
        return cls(analysis, items, [[pick] * len(items.categories.levels)])

    @property
    def ss(self) -> float:
        return float(self.solution[0].sum())

    @property
    def df(self) -> int:
        if len(self.choices) == 1:
            return super().df
        owner = self.items.categories.owner
        rows = self.analysis.rows
        shares = (np.bincount(owner, np.sum(p.axes**2, axis=1)) for p in self.pieces)
        dfs = (list(map(rows.df, p.spaces)) for p in self.pieces)
        return round(sum(float(a @ b) for a, b in zip(shares, dfs, strict=True)))

    def leading(self, count: int, rough: bool = False) -> Array:
        return self.solution[0][:count]

    def within(self, analysis: ExternalAnalysis) -> Subset:
        return Subset(analysis, self.items, self.layers)

    def like(self, choices: list[Choice], analysis: ExternalAnalysis | None = None) -> Subset:
        layers = [
            [pick._replace(choice=choices[self.choices.index(pick.choice)]) for pick in layer]
            for layer in self.layers
        ]
        return Subset(analysis or self.analysis, self.items, layers)

    def matrix(self) -> Array:
        self.analysis.check_whole()
        gsvd = internal_analysis(self, None)
        return np.asarray((gsvd.u * gsvd.d) @ gsvd.v.T)

    def squared_lengths(self, side: Side) -> Array:
        gsvd = internal_analysis(self, None)
        if side is self.analysis.rows:
            self.analysis.check_whole()
        return np.asarray((gsvd.u if side is self.analysis.rows else gsvd.v) ** 2 @ gsvd.d**2)

    def overlaps(self, other: Projection) -> bool:
        return False  # it is refused, item by item, as they are added

    def __add__(self, other: Projection) -> Subset:
        """The sum is analysed in a metric of its own, so the inertias do not add."""
        if other.analysis is not self.analysis or not isinstance(other, Subset):
            raise CPCAError("Only parts of the same partition can be added.")
        return Subset(self.analysis, self.items, self.layers + other.layers)

    def split(self, white: Array) -> list[Array]:
        """Vectors that lie within the pieces, piece by piece."""
        if len(self.pieces) == 1:
            return [white]
        return [piece.axes @ (piece.axes.T @ white) for piece in self.pieces]

    def contributions(self, white: Array) -> Array:
        parts = self.split(white)
        return np.sum([parts[j] * (t @ parts[k]) for (j, k), t in self._theta.items()], axis=0)

    @cached_property
    def solution(self) -> tuple[Array, Array, int]:
        """The inertias, their whitened vectors, and the rank of Θ."""
        values, vectors = np.linalg.eigh(self._on_pieces(self._theta))
        unit = vectors[:, values > _NULL] / np.sqrt(values[values > _NULL])
        burt = self._on_pieces(self._burts([piece.spaces for piece in self.pieces]))
        values, vectors = np.linalg.eigh(unit.T @ burt @ unit)
        keep = np.flatnonzero(values > _NULL)[::-1]
        axes = np.hstack([p.axes for p in self.pieces])
        return values[keep], axes @ (unit @ vectors[:, keep]), unit.shape[1]

    def projected(self, spaces: list[Subspace]) -> tuple[Array, Array]:
        """Each category's coordinates in its item's row subspace, and whether that is outer."""
        inner = self.data.reduction.inner
        owner = self.items.categories.owner
        blocks = [space.inner(inner[:, owner == item]) for item, space in enumerate(spaces)]
        return np.hstack(blocks), np.array([space.outer for space in spaces])[owner]

    @cached_property
    def _theta(self) -> dict[tuple[int, int], Array]:
        owner = self.items.categories.owner
        spaces = [p.spaces if self.items.own_theta else p.unconditioned for p in self.pieces]
        within_items = self.count * (owner[:, None] == owner)
        return {pair: burt * within_items for pair, burt in self._burts(spaces).items()}

    def _burts(self, spaces: list[list[Subspace]]) -> dict[tuple[int, int], Array]:
        """For each two pieces, the cross-products of the categories within their rows."""
        burts = list(enumerate(map(self.projected, spaces)))
        gram = self.data.reduction.gram
        return {
            (j, k): a[0].T @ b[0] + np.outer(a[1], b[1]) * gram
            for (j, a), (k, b) in product(burts, burts)
        }

    def _on_pieces(self, blocks: dict[tuple[int, int], Array]) -> Array:
        axes = list(enumerate(piece.axes for piece in self.pieces))
        return np.block([[a.T @ blocks[j, k] @ b for k, b in axes] for j, a in axes])

    def _piece(self, layer: list[Pick]) -> CategorySpace:
        spaces, metrics = zip(*(self._spaces(p, item) for item, p in enumerate(layer)), strict=True)
        owner = self.items.categories.owner
        basis = self.data.reduction.axes
        axes = []
        wanted = [(pick.choice.cols, pick.choice.typ) for pick in layer]
        for cols, typ in (w for k, w in enumerate(wanted) if w not in wanted[:k]):
            space = selected_space(self.analysis.cols, cols, typ)
            free = np.hstack([basis @ space.axes, *([complement(basis)] if space.outer else [])])
            chosen = np.array([other == (cols, typ) for other in wanted])[owner]
            if not chosen.all():
                why = "A constraint across items ties those that cols= gives different subsets."
                free = _split(free, np.eye(len(owner))[:, chosen], why)[0]
            axes.append(free)
        return CategorySpace(np.hstack(axes), list(spaces), list(metrics))

    def _spaces(self, pick: Pick, item: int) -> tuple[Subspace, Subspace]:
        """The item's row subspace, and the one that gives its Θ."""
        rows = self.analysis.rows
        if self.items.designs is None:
            space = self.cells[self.choices.index(pick.choice)].rows
            terms, residual, _ = pick.choice.rows
            removed = rows.centre + [k for k in rows.conditions if not set(terms) & set(rows.fixed)]
            return space, space if residual else rows.rest(removed)
        conditions, model = self.items.designs[item]
        if pick.own == "default" and model:
            return rows.span(model, rows.centre + conditions), rows.rest(rows.centre + conditions)
        space = rows.rest(rows.centre + ([] if pick.own == "total" else conditions + model))
        return space, space


def _added(pieces: list[CategorySpace], new: CategorySpace, owner: Array) -> list[CategorySpace]:
    """Where two pieces share categories, that becomes a piece which has the rows of both."""
    split = []
    why = "These subsets cut the categories in ways that do not fit together."
    for piece in pieces:
        shared, only_new = _split(piece.axes, new.axes, why)
        split.append(piece._replace(axes=only_new))
        if shared.size:
            split.append(_both(piece, new, shared, owner))
            new = new._replace(axes=_split(new.axes, shared, why)[1])
    return [piece for piece in (*split, new) if piece.axes.size] or [new]


def _both(first: CategorySpace, second: CategorySpace, axes: Array, owner: Array) -> CategorySpace:
    both = CategorySpace(axes, list(first.spaces), list(first.unconditioned))
    for item in np.flatnonzero(np.bincount(owner, np.sum(axes**2, axis=1)) > ORTHOGONAL):
        a = first.spaces[item]
        b = second.spaces[item]
        if not a.separate_from(b):
            raise CPCAError("These subsets overlap, so their sum would count something twice.")
        metrics = first.unconditioned[item], second.unconditioned[item]
        both.spaces[item] = a + b
        holds_residual = a is metrics[0] or b is metrics[1]
        widest = max(metrics, key=lambda space: space.width)
        both.unconditioned[item] = both.spaces[item] if holds_residual else widest
    return both


def _split(axes: Array, other: Array, why: str) -> tuple[Array, Array]:
    """The axes that lie within the other subspace, and those at right angles to it."""
    overlap = axes.T @ other
    squares, turn = np.linalg.eigh(overlap @ overlap.T)
    if np.any((squares > ORTHOGONAL) & (squares < 1 - ORTHOGONAL)):
        raise CPCAError(f"{why} Choose others.")
    return axes @ turn[:, squares > 0.5], axes @ turn[:, squares < 0.5]
