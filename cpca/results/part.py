"""One part of the partition."""

from __future__ import annotations

from typing import cast

import pandas as pd

from cpca.engine.internal import internal_analysis
from cpca.engine.projection import Projection
from cpca.errors import CPCAError, check_count, counted, warn
from cpca.linalg.arrays import ratio
from cpca.report.describe import leading_section
from cpca.report.display import Shown
from cpca.report.formats import numbers, percent
from cpca.report.summary import Summary
from cpca.results.components import Components
from cpca.results.labels import Labeller
from cpca.results.partition_tables import leading_table
from cpca.results.spellings import OF_PARTS
from cpca.results.term_labels import part_label


class Part(Shown):
    """The data projected on some row terms and some column terms. Parts add with `+`."""

    _spellings = OF_PARTS

    def __init__(
        self,
        labels: Labeller,
        projection: Projection,
        name: str,
        kind: type[Components] = Components,
    ) -> None:
        self._labels = labels
        self._projection = projection
        self._name = name
        self._kind = kind

    @property
    def ss(self) -> float:
        """Its sum of squares, with any weights. For counts, its inertia."""
        return float(self._projection.ss)

    @property
    def df(self) -> int:
        """Its degrees of freedom: those of its row terms times those of its column terms."""
        return int(self._projection.df)

    @property
    def proportion(self) -> float:
        """The share of the total sum of squares."""
        return float(ratio(self._projection.ss, self._projection.total_ss))

    @property
    def matrix(self) -> pd.DataFrame:
        """The part itself, rows × responses; in the scaled units with `scale=`."""
        return self._labels.like_data(self._projection.matrix())

    def components(self, n: int | None = None) -> Components:
        """The principal components of this part.

        Args:
            n: How many. The default is all. If the part has fewer, you get those and a warning.

        Returns:
            `Components`, with `loadings`, `scores`, `eigenvalues`, `proportion` and `plot()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> loadings = res.part("Management").components(2).loadings
        """
        gsvd = internal_analysis(self._projection, None if n is None else check_count("n", n))
        if n is not None and len(gsvd.d) < n:
            warn(
                f"Asked for {n} components, but this part has {counted(len(gsvd.d), 'component')}."
            )
        return self._kind(self._labels, gsvd, self._name)

    def __add__(self, other: Part) -> Part:
        if not isinstance(other, Part):
            raise CPCAError(
                f"A part can be added only to another part, not to {type(other).__name__}."
            )
        both = self._projection + other._projection
        if self._projection.overlaps(other._projection):
            raise CPCAError(
                f"The parts ({self._name}) and ({other._name}) overlap, so their sum would count "
                "something twice. Name the terms together, as in part(rows=['a', 'b'])."
            )
        is_plain = all(p._name == part_label(p._projection) for p in (self, other) if both.choices)
        name = (
            part_label(both) if both.choices and is_plain else f"({self._name}) + ({other._name})"
        )
        name = name if both.choices else f"{self._name} + {other._name}"
        return Part(self._labels, both, name, self._kind)

    def __radd__(self, other: Part | int) -> Part:
        is_start_of_sum = isinstance(other, int) and other == 0
        return self if is_start_of_sum else self + cast(Part, other)

    def _summary(self) -> Summary:
        facts = {"Part": self._name, "df": f"{self.df:,}", "SS": numbers([self.ss])[0]}
        leading = leading_section(leading_table({"": self._projection}), self._projection.total_ss)
        notes = []
        if any(space.oblique for cell in self._projection.cells for space in cell):
            notes.append("This part is oblique: its SS does not add to the others'.")
        sections = {"Leading components": leading.droplevel(0)}
        return Summary("Part", facts | {"% of total": percent(self.proportion)}, sections, notes)
