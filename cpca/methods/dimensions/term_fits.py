"""From one analysis for each formula to the terms of the joint fit, and back to the engine."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.internal import GSVD, internal_analysis
from cpca.engine.limits import Trait
from cpca.engine.projection import Choice, Projection, project
from cpca.engine.side import Side
from cpca.linalg.arrays import Array, dense
from cpca.linalg.basis import complement
from cpca.linalg.storage.choice import stored
from cpca.linalg.tolerances import ALIASED
from cpca.methods.dimensions.alternation import Spaces


class TermPart(Projection):
    """A formula's default part, of what the other terms leave."""

    def __init__(self, parent: ExternalAnalysis, left: Array) -> None:
        data = replace(parent.preprocessed, Z=stored(left), factors=None)
        analysis = ExternalAnalysis.of(replace(parent.problem, Z=data.Z), data, parent.cols.metric)
        choice = Choice.default(analysis)
        super().__init__(analysis, [choice.cell(analysis)], [choice])
        self._parent = parent

    @property
    def whole(self) -> ExternalAnalysis:
        return self._parent

    @property
    def traits(self) -> set[Trait]:
        return super().traits | {Trait.DERIVED}


class Joint:
    """The analyses share their responses and metrics, and differ in their designs."""

    def __init__(self, analyses: list[ExternalAnalysis], ranks: list[int]) -> None:
        self.analyses = analyses
        self.ranks = ranks
        first = analyses[0]
        # The mean, and any conditions that every formula has, are fitted whole.
        self.fixed_rows = _shared([analysis.rows for analysis in analyses])
        self.fixed_cols = _shared([analysis.cols for analysis in analyses])
        rows = first.rows.rest(self.fixed_rows)
        cols = first.cols.rest(self.fixed_cols)
        self.free = project(first, rows, cols).matrix()
        white = first.rows.metric.whiten(self.free)
        self._rows = _Frame(white, [analysis.rows for analysis in analyses])
        self._cols = _Frame(white.T, [analysis.cols for analysis in analyses])
        self.Y = self._rows.vectors.T @ white @ self._cols.vectors
        self.spaces = list(map(Spaces, self._rows.bases, self._cols.bases, ranks))

    def terms(self, cores: list[Array]) -> list[GSVD]:
        """Each term's components, by one more step of the alternation on the data themselves."""
        fits = [self._matrix(k, core) for k, core in enumerate(cores)]
        left = self.free - sum(fits)
        fitted = []
        for analysis, rank, fit in zip(self.analyses, self.ranks, fits, strict=True):
            fitted.append(internal_analysis(TermPart(analysis, left + fit), rank))
            left = left + fit - matrix_of(fitted[-1])
        return fitted

    def _matrix(self, k: int, core: Array) -> Array:
        rows = self.analyses[k].rows
        spaces = self.spaces[k]
        white = self._rows.vectors @ (spaces.rows @ core @ spaces.cols.T) @ self._cols.vectors.T
        return rows.project(rows.default, rows.metric.unwhiten(white))


class _Frame:
    """An orthonormal basis of one side that holds the data and all the designs, and no more."""

    def __init__(self, white: Array, sides: list[Side]) -> None:
        designs = [side.metric.whiten(side.vectors) for side in sides]
        self.vectors = np.linalg.qr(np.hstack([*designs, white]))[0]
        self.bases = []
        for side, design in zip(sides, designs, strict=True):
            located = self.vectors.T @ design
            space = side.default
            outer = complement(located) if space.outer else located[:, :0]
            self.bases.append(np.hstack([located @ space.axes, outer]))


def matrix_of(gsvd: GSVD) -> Array:
    return np.asarray((dense(gsvd.u) * gsvd.d) @ gsvd.v.T)


def _shared(sides: list[Side]) -> list[int]:
    """Those of the first side's fixed terms that lie within the fixed terms of all the others."""
    first = sides[0]
    overlapping = list[int]()
    for k in first.fixed:
        vectors = dense(first.design.matrix[:, list(first.terms[k].columns)])
        vectors = first.project(first.rest(overlapping), vectors)
        left = (side.metric.whiten(side.project(side.rest(side.fixed), vectors)) for side in sides)
        size = np.linalg.norm(first.metric.whiten(vectors), axis=0)
        if all(np.all(np.linalg.norm(x, axis=0) <= ALIASED * size) for x in left):
            overlapping.append(k)
    return overlapping
