"""The responses of a fit, as something that can be averaged by factors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cpca.engine.error_strata import ErrorStrata
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.errors import CPCAError, check_choice, listing, show, suggestion
from cpca.formula.designs.grid import Levels
from cpca.formula.tables.labels import label_text
from cpca.inference.contrast_doubts import contrast_doubts
from cpca.inference.draws import rows_by_group
from cpca.inference.parametric.linear_estimates import Estimates, linear_estimates
from cpca.inference.parametric.summed_estimates import variance_of_sum
from cpca.inference.permutation.outcome import Doubts
from cpca.linalg.arrays import Array, check_fits, dense, ratio
from cpca.linalg.groups import crossed, is_nested, membership
from cpca.results.labels import Labeller

RESPONSE = "response"
_MOST_VALUES = 40  # of a numeric variable that is taken as groups


class Margins:
    """The responses, in their own units. A variable comes with whether it is of the rows."""

    def __init__(self, labels: Labeller, equal_var: bool = True) -> None:
        check_choice("equal_var", equal_var, (True, False))
        self._equal_var = equal_var
        self.study = labels.study
        self.analysis = labels.analysis
        for offer in (Offer.PARTITION, Offer.ROWS_IN_MEMORY, Offer.TERM_BY_TERM):
            check_offered(offer, self.analysis.traits, "A table of means")

    def variables(self, names: Sequence[str]) -> list[tuple[Levels, bool]]:
        """Those named, and last any that must not be averaged over."""
        variables = [self._variable(name) for name in names]
        resolved = [levels.name for levels, _ in variables]
        if len(set(resolved)) < len(resolved):
            raise CPCAError(f"A factor is named twice among {listing(names)}.")
        return variables + [(levels, False) for levels in self.kept_apart(resolved)]

    @property
    def factor_names(self) -> list[str]:
        """The factors of the designs, those that most often stand for time first."""
        study = self.study
        rows = self.analysis.rows
        stratum_of = {
            next(iter(t.factors)): rows.stratum_of[k]
            for k, t in enumerate(rows.design.terms)
            if len(t.factors) == 1
        }
        used = {factor for term in study.grid.encoder.terms.model for factor in term}
        factors = sorted(used & set(study.grid.factors), key=list(study.grid.factors).index)
        factors.sort(key=lambda factor: -stratum_of.get(factor.text, 0))
        return self.column_names + [study.grid.factors[factor].name for factor in factors]

    def kept_apart(self, names: Sequence[str]) -> list[Levels]:
        """Responses are averaged only where a column design says that they are one measure."""
        cols = self.analysis.cols
        table = self.study.columns
        is_several = len(self.study.cols) > 1 and (cols.design.bare or RESPONSE in table)
        is_several &= not cols.design.bare or not set(names) & set(self._described)
        is_free = RESPONSE not in names and (cols.design.bare or self.study.layout is not None)
        levels = self._of_columns(RESPONSE) if is_several and is_free else None
        return [] if levels is None else [levels]

    @property
    def remedy_for_unknown(self) -> str:
        return "Leave out that interaction, merge levels, or name the other factor too."

    @property
    def subjects(self) -> Array | None:
        """A code for each row, of the outermost units that the model names."""
        errors = self.analysis.rows.design.errors
        return errors[0].codes if errors else None

    def observed(self, cols: Array | None) -> Array:
        """The data themselves, rows by combinations of the responses, with NaN for a gap."""
        self.analysis.check_whole()
        values = self.analysis.posed.Z.toarray()
        if cols is None:
            return values
        is_lacking = np.isnan(values) @ (np.nan_to_num(cols) != 0).T
        return np.where(is_lacking, np.nan, np.nan_to_num(values) @ cols.T)

    def row_combinations(self, chosen: list[Levels]) -> Array:
        """A line of G for each combination of the levels."""
        return self.study.grid.design(chosen)

    def column_combinations(self, chosen: list[Levels]) -> Array | None:
        """For each combination, weights on the responses. None stands for each by itself."""
        size = len(self.study.cols)
        if len(chosen) == 1 and np.array_equal(chosen[0].codes, np.arange(size)):
            return None
        cells = cell_codes(chosen, size)
        count = math.prod(map(len, chosen))
        check_fits(size * count, "These means", "Name fewer factors of the responses.")
        # Each cell of the column design counts equally, however many responses it has.
        variables = [*self.study.column_variables, *self.study.scoped_column_variables]
        others = [Levels.of(n, v).codes for n, v in self._described.items() if n in variables]
        finest = crossed(cells, *others)
        weights = np.zeros((count, size))
        weights[cells, np.arange(size)] = 1 / np.bincount(finest)[finest]
        masses = weights.sum(axis=1)
        weights = ratio(weights, masses[:, None])
        for codes in others:
            weights[_confounded(weights, masses, chosen, codes)] = np.nan
        return np.asarray(weights)

    def estimates(self, chosen: list[Levels], rows: Array, cols: Array | None) -> Estimates:
        y = self._values(None if cols is None else np.nan_to_num(cols))
        estimates = linear_estimates(self._error_strata(chosen), rows, y, self._equal_var)
        is_empty = np.zeros(y.shape[1], bool) if cols is None else np.isnan(cols).any(axis=1)
        for array in estimates:
            array[:, is_empty] = np.nan
        if Trait.ITERATED in self.analysis.traits:  # the fit has used up some of its own error
            estimates.se[:] = np.nan
            estimates.df[:] = np.nan
        return estimates

    def summed(self, chosen: list[Levels], rows: Array, cols: Array) -> tuple[float, float, float]:
        """The sum over the lines of `rows`, each on its own line of `cols`, with its se and df."""
        terms = self.estimates(chosen, rows, cols)
        value = np.trace(terms.value)
        if len(rows) == 1:
            return value, terms.se.item(), terms.df.item()
        if np.isnan(value) or Trait.ITERATED in self.analysis.traits:
            return value, np.nan, np.nan
        variance, df = self._variance_of_sum(chosen, rows, cols)
        return value, np.sqrt(variance), df

    def doubts(self, rows: Array, cols: Array | None, estimates: Estimates) -> list[Doubts]:
        """What the data say against the tests of these contrasts."""
        is_robust = not self._equal_var or self.analysis.rows.design.has_own_slopes
        if is_robust or type(self) is not Margins:  # the others' errors are not tests
            return []
        y = self._values(None if cols is None else np.nan_to_num(cols))
        return contrast_doubts(self.analysis, rows, y, estimates)

    def _variance_of_sum(
        self, chosen: list[Levels], rows: Array, cols: Array
    ) -> tuple[float, float]:
        y = self._values(cols)
        return variance_of_sum(self._error_strata(chosen), rows, y, self._equal_var)

    def _error_strata(self, chosen: list[Levels]) -> ErrorStrata:
        return self.analysis.error_strata

    def _values(self, cols: Array | None) -> Array:
        data = self.analysis.data
        units = self.analysis.preprocessed.unscaled
        if cols is None:
            self.analysis.check_whole()
            return units(data.toarray())
        return dense(data.times(units(cols).T))

    def _variable(self, name: str) -> tuple[Levels, bool]:
        if not isinstance(name, str):
            raise CPCAError(f"A factor is given by its name, not as {type(name).__name__}.")
        of_rows = self._of_rows(name)
        levels = of_rows or self._of_columns(name)
        if levels is None:
            known = [*self.study.grid.names, *self.column_names]
            raise CPCAError(
                f"{show(name)} is no variable of the designs.{suggestion(name, known)} Choose "
                f"from {listing(known, 12)}."
            )
        is_number = any(
            isinstance(label, float | np.floating) and label % 1 for label in levels.labels
        )
        if of_rows and is_number and len(levels) > _MOST_VALUES:
            raise CPCAError(f"{name!r} has {len(levels):,} values, so it makes no groups. Bin it.")
        return levels, of_rows is not None

    def _of_rows(self, name: str) -> Levels | None:
        return self.study.grid.levels(name)

    def _of_columns(self, name: str) -> Levels | None:
        labels = self.study.cols.labels
        if name in self._described and not (name == RESPONSE and self.analysis.cols.design.bare):
            return Levels.of(name, self._described[name])
        if name == RESPONSE:
            flat = pd.Index([label_text(x) if isinstance(x, tuple) else x for x in labels])
            return Levels(name, flat, np.arange(len(labels)))
        return None

    @property
    def column_names(self) -> list[str]:
        names = [*self.study.column_variables, *self.study.scoped_column_variables]
        if names or self.analysis.cols.design.bare:
            return names
        return [RESPONSE]

    @cached_property
    def _described(self) -> dict[str, pd.Series]:
        study = self.study
        names = [*study.columns.names, *study.columns.frame.index.names]
        of_columns = {n: study.variable(n, n, "cols") for n in names if n and n in study.columns}
        return of_columns | dict(study.scoped_column_variables)


def cell_codes(chosen: list[Levels], size: int) -> Array:
    """The place of each row or response among all the combinations of the levels."""
    if not chosen:
        return np.zeros(size, int)
    return np.asarray(np.ravel_multi_index([v.codes for v in chosen], [len(v) for v in chosen]))


def _confounded(weights: Array, masses: Array, chosen: list[Levels], codes: Array) -> Array:
    """Which means lack cells that others have, and so weigh another variable's levels otherwise.

    `masses` counts each mean's cells. A variable that is nested in a factor has other levels at
    each of that factor's, so only means within one of those are compared.
    """
    cells = cell_codes(chosen, len(codes))
    is_confounded = np.zeros(len(weights), bool)
    if is_nested(cells, codes):
        return is_confounded
    holders = cell_codes(
        [levels for levels in chosen if is_nested(codes, levels.codes)], len(codes)
    )
    shares = np.nan_to_num(weights) @ membership(codes)
    for rows in rows_by_group(len(codes), holders):
        its_cells = np.unique(cells[rows])
        if len(its_cells) and np.ptp(shares[its_cells], axis=0).max() > 1e-9:
            is_short = masses[its_cells] < masses[its_cells].max() - 0.5
            is_confounded[its_cells[is_short] if is_short.any() else its_cells] = True
    return is_confounded
