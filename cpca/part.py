"""One part of the partition."""

from __future__ import annotations

from typing import Any

import pandas as pd

from cpca.components import Components
from cpca.core.fit import Fit
from cpca.core.piece import Piece
from cpca.core.shares import leading_table
from cpca.errors import CPCAError, check_count, counted, warn
from cpca.linalg.arrays import ratio
from cpca.report.describe import leading_section
from cpca.report.display import Shown
from cpca.report.formats import numbers, percent
from cpca.report.summary import Summary


class Part(Shown):
    """The data projected on some row terms and some column terms. Parts add with `+`."""

    def __init__(self, fit: Fit, piece: Piece, kind: type[Components] = Components) -> None:
        self._fit, self._piece, self._kind = fit, piece, kind

    @property
    def ss(self) -> float:
        """The sum of squares, in the metrics."""
        return float(self._piece.ss)

    @property
    def df(self) -> int:
        """Row df times column df."""
        return int(self._piece.df)

    @property
    def proportion(self) -> float:
        """The share of the total sum of squares."""
        return float(ratio(self._piece.ss, self._piece.total_ss))

    @property
    def matrix(self) -> pd.DataFrame:
        """The part itself, rows × responses; in SD units with `scale=True`."""
        return self._fit.like_data(self._piece.matrix())

    def components(self, n: int | None = None) -> Components:
        """The first `n` components, or as many as the part has. The default is all of them."""
        found = self._piece.decompose(None if n is None else check_count("n", n))
        if n is not None and len(found.d) < n:
            warn(
                f"Asked for {n} components, but this part has {counted(len(found.d), 'component')}."
            )
        return self._kind(self._fit, found)

    def __add__(self, other: Part) -> Part:
        if not isinstance(other, Part):
            raise CPCAError(
                f"A part can be added only to another part, not to {type(other).__name__}."
            )
        return Part(self._fit, self._piece + other._piece, self._kind)

    def __radd__(self, other: Any) -> Part:
        return self if isinstance(other, int) and other == 0 else self + other  # for sum()

    def _summary(self) -> Summary:
        facts = {"Part": self._piece.label, "df": f"{self.df:,}", "SS": numbers([self.ss])[0]}
        leading = leading_section(leading_table({"": self._piece}), self._piece.total_ss)
        notes = ["This part is oblique: its SS does not add to the others'."] * any(
            space.oblique for block in self._piece.blocks for space in block
        )
        sections = {"Leading components": leading.droplevel(0)}
        return Summary("Part", facts | {"% of total": percent(self.proportion)}, sections, notes)
