"""The space that a block spans, within any constraints on its weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cpca.engine.design import MODEL
from cpca.engine.ridge import Penalised
from cpca.errors import CPCAError, listing
from cpca.formula.designs.encoder import encode
from cpca.formula.designs.variables import Namespace, vocabulary
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.axis import Axis, aligned_matrix
from cpca.formula.tables.table import Table
from cpca.formula.text.terms import read_terms
from cpca.inference.permutation.between_blocks import BlockTest
from cpca.inference.permutation.statistics.block_association import (
    TestedBlock,
)
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import extend, least_norm, span
from cpca.methods.multiblock.blocks import Standardised, column_lengths


@dataclass(frozen=True)
class Space:
    values: Array
    design: Array | None  # its columns span the weights that are allowed
    vectors: Array  # an orthonormal basis
    coordinates: Array
    floors: Array
    kept: Array

    @classmethod
    def of(cls, values: Array, floors: Array, design: Array | None) -> Space:
        columns = values if design is None else values @ design
        floors = floors if design is None else floors @ np.abs(design)
        vectors, kept = extend(columns[:, :0], columns, floors)
        return cls(values, design, vectors, vectors.T @ columns, floors, kept)

    @property
    def rank(self) -> int:
        return int(self.vectors.shape[1])

    def weights(self, coordinates: Array) -> Array:
        weights = least_norm(self.coordinates, self.floors, coordinates)
        return weights if self.design is None else self.design @ weights

    def correlations(self, variates: Array) -> Array:
        return correlations_with(self.values, variates)


class RidgeSpace:
    """A block with a penalty on its standardised weights (Takane, Hwang and Abdi 2008).

    It has the members of `Space`, but its `vectors` are shorter than 1.
    """

    def __init__(self, values: Array, design: Array | None, penalty: float, size: float) -> None:
        self.values = values
        self.penalty = penalty
        self._factors = ratio(np.sqrt(size), column_lengths(values), 0)
        self._allowed = (
            None if design is None else span(design * ratio(1, self._factors, 0)[:, None])
        )
        self.penalised = Penalised(self.standardised(values))
        self.vectors = self.penalised.vectors(penalty)
        self.rank = len(self.penalised.squares)

    def standardised(self, values: Array) -> Array:
        scaled = values * self._factors
        return np.asarray(scaled if self._allowed is None else scaled @ self._allowed)

    def weights(self, coordinates: Array) -> Array:
        weights = self.penalised.weights(self.penalty, coordinates)
        weights = weights if self._allowed is None else self._allowed @ weights
        return np.asarray(weights * self._factors[:, None])

    def correlations(self, variates: Array) -> Array:
        return correlations_with(self.values, variates)


AnySpace: TypeAlias = Space | RidgeSpace


def exact_rank(space: AnySpace) -> int:
    """How many dimensions a block fits without any shrinkage."""
    return 0 if isinstance(space, RidgeSpace) and space.penalty else space.rank


def correlations_with(values: Array, variates: Array) -> Array:
    """Of a block's variables, with variates of unit length."""
    lengths = column_lengths(values)[:, None]
    return np.asarray(ratio(values.T @ variates, lengths, 0))


def spaces_of(data: Standardised, designs: list[Array | None]) -> list[Space]:
    blocks = zip(data.values, data.rules, designs, strict=True)
    return [Space.of(values, rule.floors, design) for values, rule, design in blocks]


def as_spans(test: BlockTest, data: Standardised, designs: list[Array | None]) -> list[TestedBlock]:
    """The blocks of a test, of which only the spaces count."""
    return [
        TestedBlock(Space.of(block.values, rule.floors, design).vectors, block.conditions, True)
        for block, rule, design in zip(test.blocks, data.rules, designs, strict=True)
    ]


def aliasing_notes(spaces: Sequence[AnySpace], labels: list[pd.Index]) -> list[str]:
    aliased = [
        label
        for space, block_labels in zip(spaces, labels, strict=True)
        for label in (
            block_labels[~space.kept] if isinstance(space, Space) and space.design is None else ()
        )
        if not _is_level(str(label), block_labels)
    ]
    if not aliased:
        return []
    return [f"Aliased: {listing(aliased)}. The weights are those of least norm."]


def principal_angles(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """From two orthonormal bases: the canonical correlations, and the variates' coordinates."""
    if not (x.shape[1] and y.shape[1]):
        raise CPCAError(
            "One block is constant, or follows from the conditions, so it correlates with nothing."
        )
    left, values, right = np.linalg.svd(x.T @ y, full_matrices=False)
    return np.minimum(values, 1), left, right.T


def constraint_design(given: Any, axis: Axis, scope: Scope, argument: str) -> Array | None:
    if not isinstance(given, str):
        return None if given is None else aligned_matrix(given, axis, argument)
    table = Table(pd.DataFrame(index=axis.full))
    terms = read_terms(given, vocabulary(table, scope))
    design = encode(terms, Namespace(table, Individuals(axis), scope)).design.explicit()
    if any(term.role != MODEL for term in design.terms):
        raise CPCAError(
            f"{argument} takes no Condition(). Use null() to keep the weights off a direction."
        )
    return np.asarray(design.matrix)


def _is_level(label: str, labels: pd.Index) -> bool:
    """The indicators of a factor always repeat the intercept, which is no news."""
    factor, bracket, _ = label.partition("[")
    return bool(bracket) and sum(str(other).startswith(factor + "[") for other in labels) > 1
