"""What every fitted partition holds, and how its parts are found by their labels."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from typing import Protocol, get_args

import numpy as np
import pandas as pd

from cpca.arguments import (
    SSType,
    TermLabels,
)
from cpca.engine.external import ExternalAnalysis
from cpca.engine.internal import internal_analysis
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Choice, Projection
from cpca.engine.rsquared import rsquared
from cpca.engine.term_spaces import selected_space
from cpca.errors import CPCAError, check_choice, listing
from cpca.formula.intake.study import Study
from cpca.linalg.subspace import Subspace
from cpca.report.display import Reported
from cpca.results.components import Components
from cpca.results.labels import Labeller
from cpca.results.part import Part
from cpca.results.partition_tables import (
    CONDITIONS,
    condition_parts,
    main_parts,
)
from cpca.results.printed_lines import PrintedLine, part_names, printed_lines
from cpca.results.spellings import OF_PARTITIONS
from cpca.results.term_labels import choice_of, part_label, selection_of


class Unfitted(Protocol):
    """A model, as its results know it."""

    @property
    def formula(self) -> str: ...

    def fit(self) -> PartitionBase: ...


class PartitionBase(Reported):
    _title = "Principal component analysis"
    _unit = "SS"
    _components: type[Components] = Components
    _spellings = OF_PARTITIONS
    _model: Unfitted

    def __init__(self, study: Study, analysis: ExternalAnalysis) -> None:
        self._study = study
        self._analysis = analysis
        self._labels = Labeller(study, analysis)

    @property
    def model(self) -> Unfitted:
        """The unfitted model that gave these results. It has the `formula`, and `fit()`."""
        return self._model

    @property
    def nobs(self) -> int:
        """The number of rows analysed, or the sum of `freq_weights`."""
        return self._analysis.problem.nobs

    @property
    def total_ss(self) -> float:
        """The total sum of squares, less the mean when centring. For counts, the inertia."""
        return float(self._analysis.total_ss)

    @property
    def rsquared(self) -> float:
        """The share of the total variation that the row design explains, over all the responses.

        With a column design, only what lies within that counts.
        """
        analysis = self._partitioned
        return rsquared(analysis, analysis.rows.model, analysis.cols.default)[0]

    @property
    def rsquared_adj(self) -> float:
        """R² less what the predictors explain by chance. NaN with a column design, or for `mca()`.

        It is that of vegan's `RsquareAdj`. For `ca()` the rows' totals move with the permuted rows,
        which they do not in vegan 2.6, so the two differ where those totals vary.
        """
        analysis = self._partitioned
        if analysis.cols.model or analysis.cols.conditions:
            return np.nan
        return rsquared(analysis, analysis.rows.model, analysis.cols.default)[1]

    @property
    def G(self) -> pd.DataFrame:
        """The row design matrix: a row for each row analysed, and a column for each coefficient."""
        return self._labels.design_table(self._partitioned.plain.rows)

    @property
    def H(self) -> pd.DataFrame:
        """The column design matrix, with a row for each response. Without a bar, the identity."""
        return self._labels.design_table(self._analysis.cols)

    @property
    def _partitioned(self) -> ExternalAnalysis:
        """The analysis, for what needs its parts to add up."""
        check_offered(Offer.PARTITION, self._analysis.traits, "This")
        return self._analysis

    def _projection(self, choice: Choice) -> Projection:
        return Projection.chosen(self._analysis, choice)

    def _part(self, choice: Choice) -> Part:
        projection = self._projection(choice)
        return Part(self._labels, projection, part_label(projection), self._components)

    def _first_components(self, most: int) -> Components:
        """Of the default part, as many as it has."""
        projection = self._projection(Choice.default(self._analysis))
        return self._components(
            self._labels, internal_analysis(projection, most), part_label(projection)
        )

    def _within(self, cols: TermLabels | None) -> Subspace:
        return selected_space(self._analysis.cols, selection_of(self._analysis.cols, cols))

    def _main_parts(self) -> dict[str, Projection]:
        return {name: self._projection(c) for name, c in main_parts(self._partitioned).items()}

    def _labelled_part(self, rows: TermLabels | None, cols: TermLabels | None, typ: SSType) -> Part:
        """By the labels of terms, or else by those that the summary prints."""
        check_choice("typ", typ, get_args(SSType))
        try:
            choice = choice_of(self._analysis, rows, cols, typ)
        except CPCAError as error:
            wanted = [rows] if isinstance(rows, str) else rows
            if cols is not None or not isinstance(wanted, list | tuple) or not wanted:
                raise
            printed = self._printed_parts(typ)
            if not all(isinstance(label, str) and label in printed for label in wanted):
                if self._analysis.cols.design.bare:
                    raise
                raise CPCAError(
                    f"{error} Or give a label of the summary, such as {listing(printed, 3)}."
                ) from None
            parts = [printed[label]() for label in wanted]
            return sum(parts[1:], parts[0])
        return self._part(choice)

    def _printed_parts(self, typ: SSType) -> dict[str, Callable[[], Part]]:
        """A part is made only when it is asked for, since that can cost a pass over the data."""
        parts: dict[str, Callable[[], Part]] = {}
        for by_contrast in (True, False):
            analysis, lines = printed_lines(self._partitioned, typ, by_contrast)
            for line in lines:
                parts.setdefault(line.label, partial(self._line_part, analysis, line, typ))
        names = part_names(self._study, self._analysis)
        for name, choice in main_parts(self._analysis).items():
            for label in (names[name], name, re.sub(r" \((GMH'|BH'|GC|E)\)$", "", name)):
                parts.setdefault(label, partial(self._part, choice))
        if conditions := condition_parts(self._analysis):
            both = conditions[0] + conditions[1]
            parts.setdefault(CONDITIONS, partial(Part, self._labels, both, CONDITIONS))
        return parts

    def _line_part(self, analysis: ExternalAnalysis, line: PrintedLine, typ: SSType) -> Part:
        projection = line.projection(analysis, typ)
        if analysis is self._analysis and projection.choices:
            return self._part(projection.choices[0])
        return Part(Labeller(self._study, analysis), projection, line.label)
