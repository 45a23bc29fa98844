"""Predictors split by stratum, and each piece reordered among that stratum's units."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from cpca.inference.individuals import Individuals
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.outcome import NoTest
from cpca.inference.permutation.rearrangements import Draws, together
from cpca.inference.permutation.statistics.studentised import MovedPredictors
from cpca.linalg.arrays import Array
from cpca.linalg.groups import group_means, holder_of, is_constant_within, like_rows
from cpca.linalg.tolerances import ALIASED


class StratumPiece(NamedTuple):
    """What the predictors have in one stratum."""

    stratum: int
    units: Array  # each individual's
    values: Array  # a line for each unit
    holder: int | None  # the stratum within whose units these are moved

    def moved(self, orders: Array) -> Array:
        return np.asarray(self.values.take(orders.T.take(self.units, axis=0), axis=0))


def pieces_of(predictors: Array, individuals: Individuals) -> list[StratumPiece]:
    """Each stratum takes its units' means of what the earlier ones leave."""
    units = individuals.units
    weights = individuals.weights
    pieces = []
    left = predictors
    for stratum, codes in enumerate([*units, np.arange(len(weights))]):
        values = group_means(left, codes, weights)
        left = left - values[codes]
        if np.abs(values).max() > ALIASED * np.abs(predictors).max():
            pieces.append(StratumPiece(stratum, codes, values, holder_of(codes, units[:stratum])))
    return pieces


def summed(pieces: Sequence[StratumPiece]) -> Array:
    return np.asarray(np.sum([piece.values[piece.units] for piece in pieces], axis=0))


def reordered(
    pieces: Sequence[StratumPiece], units: list[Array], design: PermutationDesign, cells_each: int
) -> MovedPredictors | NoTest:
    designs = [_design_of(piece, units, design) for piece in pieces]
    if all(map(_cannot_change, pieces, designs)):
        return NoTest("the term is constant within the strata")
    if len(pieces) == 1:
        each = [designs[0].orders(like_rows(pieces[0].values), cells_each)]
    else:  # the pieces' arrangements are too many to list together
        each = [
            design.source.random_orders(len(piece.values), one.blocks, one.times, cells_each, k)
            for k, (piece, one) in enumerate(zip(pieces, designs, strict=True))
        ]

    def move(orders: tuple[Array, ...]) -> Array:
        return np.asarray(reduce(np.add, map(StratumPiece.moved, pieces, orders)))

    return MovedPredictors(summed(pieces), together(each), move)


def flipped(predictors: Array, signs: Draws[Array]) -> MovedPredictors:
    def move(batch: tuple[Array, ...]) -> Array:
        return np.asarray(batch[0].T[:, :, None] * predictors[:, None])

    return MovedPredictors(predictors, together([signs]), move)


def _design_of(
    piece: StratumPiece, units: list[Array], design: PermutationDesign
) -> PermutationDesign:
    holders = None if piece.holder is None else units[piece.holder]
    return design.moving_units(piece.units, holders, are_rows=piece.stratum == len(units))


def _cannot_change(piece: StratumPiece, design: PermutationDesign) -> bool:
    return design.blocks is not None and is_constant_within(piece.values, design.blocks)
