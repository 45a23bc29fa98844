"""Blocks of variables on the same rows, or known only by their covariances.

Every block method works on `Standardised` blocks: free of their conditions, and times the root of
each row's weight. So weights, resampling and covariance input are each handled once, here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.engine.design import Design, Units
from cpca.engine.design_weights import new_basis
from cpca.engine.scaling import Scaling, divisors
from cpca.engine.side import Side
from cpca.errors import CPCAError, NotFitted, listing
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.intake.sample import Sample
from cpca.formula.intake.study import Study
from cpca.formula.tables.axis import Axis
from cpca.linalg.arrays import Array
from cpca.linalg.metrics import Diagonal
from cpca.linalg.tolerances import ALIASED, EXACT_FIT

_CACHED_CELLS = 65_536
_FEWEST_AT_ONCE = 128  # variables


@dataclass(frozen=True)
class Standardiser:
    """Takes the mean and the conditions out of a block, and scales what is left."""

    origin: Array
    coordinates: Array
    spread: Array
    varies: Array  # False where the conditions leave only rounding
    floors: Array  # the length under which what is left of a variable adds no rank

    @classmethod
    def fitted(
        cls,
        values: Array,
        rows: Array | slice,
        side: Side,
        divisor: float,
        whole: Standardiser | None,
        scale: Scaling,
    ) -> tuple[Standardiser, Array]:
        """The rule for these `rows`, and what it makes of them, whitened.

        A variable that is constant in a resample keeps its spread in the `whole` data.
        """
        metric = side.metric
        width = values.shape[1]
        origin = values[np.arange(len(values))[rows][np.argmax(metric.diagonal > 0)]]
        basis = metric.whiten(side.vectors)
        white = np.empty((metric.size, width))
        coordinates = np.empty((basis.shape[1], width))
        squares = np.empty(width)
        varies = np.empty(width, bool)
        spread = np.ones(width) if whole is None else whole.spread.copy()
        # A few variables at a time stay in the cache, so a wide block is read only once.
        step = max(_CACHED_CELLS // metric.size, _FEWEST_AT_ONCE)
        for some in (slice(start, start + step) for start in range(0, width, step)):
            left = metric.whiten(values[rows, some] - origin[some])
            coordinates[:, some] = basis.T @ left
            left -= np.dot(basis, coordinates[:, some])
            squares[some] = np.einsum("ij,ij->j", left, left)
            in_all = squares[some] + np.sum(coordinates[:, some] ** 2, axis=0)
            varies[some] = squares[some] > EXACT_FIT**2 * in_all
            own = divisors(np.sqrt(squares[some] / divisor), scale)
            spread[some] = np.where(varies[some], own, spread[some])
            np.multiply(left, varies[some] / spread[some], out=white[:, some])
        about_mean = np.sqrt(squares + np.sum(coordinates[1:] ** 2, axis=0))
        floors = np.maximum(ALIASED * about_mean, 1e-13 * np.abs(origin) * np.sqrt(divisor))
        return cls(origin, coordinates, spread, varies, floors / spread), white

    def apply(self, values: Array, basis: Array) -> Array:
        return np.asarray((values - self.origin - basis @ self.coordinates) / self.spread)

    def restore(self, values: Array, basis: Array) -> Array:
        return np.asarray(values * self.spread + basis @ self.coordinates + self.origin)


@dataclass(frozen=True)
class Standardised:
    """Their cross-products, over `divisor`, are the covariances. Of two, x is the first."""

    values: list[Array]
    rules: list[Standardiser]
    sides: list[Side]  # each block's conditions; none for a covariance matrix
    divisor: float
    df: float  # what the conditions leave; infinite if the sample size is unknown

    @property
    def x(self) -> Array:
        return self.values[0]

    @property
    def y(self) -> Array:
        return self.values[1]


@dataclass(frozen=True)
class Blocks(ABC):
    axes: dict[str, Axis]  # each block's variables, by its name
    facts: dict[str, Any]
    notes: tuple[str, ...]

    @property
    def labels(self) -> list[pd.Index]:
        return [axis.labels for axis in self.axes.values()]

    @property
    @abstractmethod
    def nobs(self) -> int | None: ...

    @abstractmethod
    def standardised(self, scale: Scaling) -> Standardised: ...

    @abstractmethod
    def rows(self, what: str) -> RowBlocks:
        """For `what`, which needs the rows themselves."""

    def constant_notes(self, data: Standardised) -> list[str]:
        """For a scaled fit: names the variables that have no spread to be divided by."""
        constant = [
            label
            for labels, rule in zip(self.labels, data.rules, strict=True)
            for label in labels[~rule.varies]
        ]
        if not constant:
            return []
        return [
            f"Constant, or determined by the conditions: {listing(constant)}. Such a variable "
            "cannot be scaled, so it stays at 0 and gets no weight."
        ]


@dataclass(frozen=True)
class VariableBlock:
    values: Array
    conditions: Design  # with the intercept
    source: int | None  # its place among the study's blocks; None if it is the row design's model
    design: int = 0  # the place of its conditions among the study's designs
    columns: tuple[int, ...] = ()  # its columns in the row design, if it has no source


@dataclass(frozen=True)
class RowBlocks(Blocks):
    study: Study
    blocks: list[VariableBlock]
    weights: Array  # of one individual in each row
    counts: Array
    errors: tuple[Units, ...] = ()

    @classmethod
    def of(
        cls,
        sample: Sample,
        study: Study,
        blocks: dict[str, tuple[Axis, VariableBlock]],
        facts: dict[str, Any],
        errors: tuple[Units, ...] = (),
    ) -> RowBlocks:
        counts = np.ones(len(sample.rows)) if sample.counts is None else sample.counts
        weights = sample.row_metric.diagonal
        if counts[weights > 0].sum() < 2:
            raise CPCAError(
                f"{sample.parsed.request.kind.method} needs at least two complete rows."
            )
        rows = f"{len(counts):,}"
        if counts.max() > 1:
            rows += f", standing for {counts.sum():,.0f}"
        if np.ptp(weights):
            rows += ", weighted"
        facts = facts | {"Rows": rows}
        axes = {name: axis for name, (axis, _) in blocks.items()}
        variables = [block for _, block in blocks.values()]
        weights = weights / np.average(weights, weights=counts)
        return cls(axes, facts, study.notes, study, variables, weights, counts, errors)

    @property
    def nobs(self) -> int:
        return int(self.counts.sum())

    def rows(self, what: str) -> RowBlocks:
        return self

    def standardised(
        self, scale: Scaling, counts: Array | None = None, whole: Standardised | None = None
    ) -> Standardised:
        """With `counts`, of a resample in which each row occurs so often."""
        counts = self.counts if counts is None else counts
        used: Any = slice(None) if counts.all() else np.flatnonzero(counts)
        masses = (self.weights * counts)[used]
        divisor = max(counts.sum() - 1, 1)
        masses = masses * (counts.sum() / (masses.sum() or 1))
        metric = Diagonal(len(masses), None if np.all(masses == 1) else masses)
        individuals = int(counts[self.weights > 0].sum())
        known = dict[int, Side]()
        values = []
        rules = []
        sides = []
        for k, block in enumerate(self.blocks):
            if block.design not in known:
                known[block.design] = Side(
                    block.conditions.take(used), metric, "rows", individuals, False
                )
            side = known[block.design]
            rule, white = Standardiser.fitted(
                block.values, used, side, divisor, whole.rules[k] if whole else None, scale
            )
            values.append(white)
            rules.append(rule)
            sides.append(side)
        return Standardised(values, rules, sides, divisor, min(side.outer_df for side in sides))

    def free(self, data: Standardised, place: int, new: NewRows | None = None) -> Array:
        """One block as it was standardised, but not weighted: on the fit's rows, or on new ones."""
        block = self.blocks[place]
        rule = data.rules[place]
        if new is None:
            return np.asarray(rule.apply(block.values, data.sides[place].vectors) * rule.varies)
        if block.source is None:
            values = new.design()[:, list(block.columns)]
        else:
            values = new.responses(block.source)
        return np.asarray(rule.apply(values, self.basis(data, place, new)) * rule.varies)

    def basis(self, data: Standardised, place: int, new: NewRows) -> Array:
        """Of one block's conditions, for new rows."""
        block = self.blocks[place]
        design = new.one_design(block.design)[:, : len(block.conditions.names)]
        return new_basis(data.sides[place], design)


@dataclass(frozen=True)
class Covariances(Blocks):
    roots: list[Array]  # side by side, their cross-product is the covariance matrix
    size: int | None

    @property
    def nobs(self) -> int | None:
        return self.size

    def rows(self, what: str) -> RowBlocks:
        raise NotFitted(f"{what} needs the rows, which a covariance matrix lacks. Pass the data.")

    def standardised(self, scale: Scaling) -> Standardised:
        divisor = 1.0 if self.size is None else self.size - 1.0
        rules = []
        for root in self.roots:
            lengths = np.linalg.norm(root, axis=0)
            spread = np.where(lengths > 0, divisors(lengths, scale), 1.0)
            # A root has half the digits of the matrix that it came from.
            floors = 10 * ALIASED * lengths * np.sqrt(divisor) / spread
            rules.append(Standardiser(0 * lengths, root[:0], spread, lengths > 0, floors))
        values = [
            root * np.sqrt(divisor) / rule.spread
            for root, rule in zip(self.roots, rules, strict=True)
        ]
        return Standardised(values, rules, [], divisor, np.inf if self.size is None else divisor)


def column_lengths(values: Array) -> Array:
    """In one pass, without the copy that `numpy.linalg.norm` makes."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", values, values)))
