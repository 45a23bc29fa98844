"""Which mean square a term is tested against, in a row design with Error() terms.

The rows' errors are taken to have the covariance V = σ²K⁻¹ + Σ σ_j² D_j D_j', where D_j marks the
units of error term j. A space with the orthonormal basis F and d dimensions then has

    E(mean square) = σ² + Σ σ_j² |F'K D_j|² / d      where no term has an effect in it.

In a balanced design a term shares that expectation with the error of its own stratum, and F is the
ratio of their two lines, as in R's aov. Otherwise two things change. The term is first freed of the
terms of later strata, whose effects would leak into the units' means. And its error is the sum of
the strata's mean squares that has its expectation, with Satterthwaite's df (Henderson's method 3).
A design without Error() is the case of one stratum.

A covariate has a slope of its own in each stratum, as in aov. So between the units it is its means
that are tested or adjusted for, and they are taken out of the error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpca.arguments import SSType
from cpca.engine.side import Side
from cpca.engine.term_spaces import is_sequential, reduced_model, term_space
from cpca.linalg.arrays import Array, ratio, squared_norm
from cpca.linalg.basis import Columns, extend
from cpca.linalg.dual_basis import DualBasis, is_nearly_all
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import EXACT_FIT, NEGLIGIBLE

RESIDUAL = "Residual"


@dataclass(frozen=True)
class StratumHypothesis:
    """A space of the rows, and the weights on the strata's mean squares that make its error."""

    error_strata: ErrorStrata
    space: Subspace
    home: int  # the stratum that it is said to be tested in
    weights: Array  # NaN if that has no df
    shares: Shares

    @property
    def label(self) -> str:
        return self.error_strata.labels[self.home]

    @property
    def is_one_line(self) -> bool:
        return np.count_nonzero(self.weights) == 1

    def safe_weights(self, mean_squares: Array) -> Array:
        return _safe(self.weights, mean_squares[:, None])[:, 0]

    def error(self, mean_squares: Array) -> float:
        return float(self.safe_weights(mean_squares) @ mean_squares)

    def dfs(self, mean_squares: Array) -> tuple[float, float]:
        """The row df of the numerator and of the error."""
        error_strata = self.error_strata
        if not error_strata.side.error_terms:
            return error_strata.side.df(self.space), error_strata.dfs[0]
        top = self.shares.effective_df(error_strata.variances(mean_squares))
        dfs = error_strata.effective_dfs(mean_squares)
        if self.is_one_line:
            return top, float(dfs[np.argmax(self.weights)])
        shares = self.safe_weights(mean_squares) * mean_squares
        return top, float(ratio(shares.sum() ** 2, ratio(shares**2, dfs, 0).sum()))


class ErrorStrata:
    """The strata of one side, from the coarsest units to the residual."""

    def __init__(self, side: Side) -> None:
        self.side = side
        self.labels = [*(side.terms[k].label for k in side.error_terms), RESIDUAL]
        self._lines: dict[tuple[int, SSType], StratumHypothesis] = {}
        self._splits: dict[object, tuple[dict[int, Columns], Columns]] = {}
        self._duals: dict[object, DualBasis] = {}
        self.covariates = side.placement.covariates
        self.spaces = self._error_spaces()
        if self.covariates and not all(space.width for space in self.spaces[:-1]):
            # There are too few units for those slopes, and so the covariates get one each.
            self.covariates = side.placement.nearly_between
            self.spaces = self._error_spaces()
        self.dfs = np.array([side.df(space) for space in self.spaces])

    def _error_spaces(self) -> list[Subspace]:
        """Each is adjusted for the whole model, so that no effect is left in it."""
        side = self.side
        spaces = []
        for j, k in enumerate(side.error_terms):
            if self.covariates:
                before = np.hstack([side.units_above(j), self._model_axes(j)])
                spaces.append(side.space_of(side.extended(before, [k])[0], [k]))
            else:
                spaces.append(term_space(side, [k], 2))
        return [*spaces, side.residual]

    def model_space(self, above: int) -> Subspace:
        """What the model, with each covariate's slopes, adds to the first Error() terms."""
        side = self.side
        if not self.covariates:
            return side.span(side.everything, side.error_terms[:above])
        return side.space_of(self._model_axes(above))

    def _model_axes(self, above: int) -> Array:
        side = self.side
        covariates = side.local(self.covariates)
        means = [self._means(covariates, j) for j in range(above, len(side.error_terms))]
        columns = Columns.beside([side.local(side.everything), *means])
        return extend(side.units_above(above), *columns)[0]

    def _means(self, columns: Columns, stratum: int) -> Columns:
        """What they have in this stratum and the earlier ones."""
        units = self.side.units_above(stratum + 1)
        return Columns(units @ (units.T @ columns.values), columns.floors)

    def tested(
        self,
        terms: Sequence[int],
        given: Sequence[int],
        sum_coded: bool = False,
        recoded: bool = False,
        home: int | None = None,
    ) -> Subspace:
        """What `terms` add to `given` in their own stratum, or in that of `home`."""
        side = self.side
        homes = {side.stratum_of[k] for k in terms} if home is None else {home}
        if not self.covariates or len(homes) > 1 or homes == {len(side.error_terms)}:
            return side.span(terms, given, sum_coded, recoded)
        home = homes.pop()

        between, within = self._split_at(home, sum_coded, recoded)

        def columns_of(chosen: Sequence[int]) -> Columns:
            blocks = (between[k] if k in between else side.local([k]) for k in chosen)
            return Columns.beside([side.local([]), *blocks])

        ordinary = sorted(k for k in given if k not in side.error_terms)
        above = len(given) - len(ordinary)
        units = side.units_above(above)
        if is_nearly_all(side.columns_of(ordinary)) and all(k in between for k in terms):
            key = home, above, sum_coded, recoded
            if key not in self._duals:
                before = np.hstack([units, extend(units, *within)[0]])
                self._duals[key] = DualBasis(before, columns_of(side.everything))
            added = self._duals[key].added(side.columns_of(terms), side.columns_of(ordinary))
            if added is not None:
                return side.space_of(added[0])
        removed = Columns.beside([columns_of(ordinary), within])
        before = np.hstack([units, extend(units, *removed)[0]])
        return side.space_of(extend(before, *columns_of(terms))[0])

    def _split_at(
        self, home: int, sum_coded: bool, recoded: bool
    ) -> tuple[dict[int, Columns], Columns]:
        """Each term's columns, with a covariate's means in its place; and what those leave."""
        key = home, sum_coded, recoded
        if key not in self._splits:
            side = self.side
            between = {k: side.local_recoded([k], sum_coded, recoded) for k in side.everything}
            between |= {k: self._means(between[k], home) for k in self.covariates}
            covariates = side.local(self.covariates)
            within = covariates.values - self._means(covariates, home).values
            self._splits[key] = between, Columns(within, covariates.floors)
        return self._splits[key]

    def freed(self, terms: Sequence[int], given: Sequence[int]) -> list[int]:
        """`given`, and the terms of later strata that `terms` can be adjusted for as well.

        Their effects would otherwise leak into an unbalanced test between the units. Such a term
        joins once all its margins have, so they are taken from main effects upwards. A covariate
        joins only if it is written first, since what it has between the units is its own.
        """
        side = self.side
        if not side.error_terms or not all(
            side.terms[k].factors and k in side.model for k in terms
        ):
            return list(given)
        if not self._holds_mean(given):
            return list(given)  # the terms carry the mean, whose meaning a later term would change
        last = max(side.stratum_of[k] for k in terms)
        reduced = list(given)
        in_turn = side.placement.covariates
        if last < len(side.error_terms) and side.design.errors[last].slopes is not None:
            in_turn = side.model  # a curve has a slope of its own, however complete the data are
        outside = set(side.model).difference(given)
        waiting = {k for k in in_turn if k >= min(terms)}
        for k in sorted(side.model, key=lambda k: len(side.terms[k].factors)):
            if k in outside and side.stratum_of[k] > last and k not in waiting:
                if outside.isdisjoint(side.relations.contained[k]):
                    reduced.append(k)
                    outside.remove(k)
        if len(reduced) == len(given):
            return reduced
        # A later term can also contain this one without naming it, as a factor of cells does.
        is_whole = side.span(terms, reduced).width == side.span(terms, given).width
        return reduced if is_whole else list(given)

    def _holds_mean(self, given: Sequence[int]) -> bool:
        side = self.side
        if (side.design.intercept and 0 in given) or side.error_terms[0] in given:
            return True
        mean = side.basis.read(side.metric.masses[:, None])
        return squared_norm(side.span(given).read(mean)) >= (1 - NEGLIGIBLE) * squared_norm(mean)

    def of_line(self, term: int, space: Subspace, typ: SSType) -> StratumHypothesis:
        """What is tested for a line of the table."""
        side = self.side
        if not side.error_terms:
            return self.hypothesis(space, 0)
        if (term, typ) not in self._lines:
            given = reduced_model(side, [term], typ)
            freed = given if typ == 3 else self.freed([term], given)
            if len(freed) > len(given) or self.covariates:
                sum_coded = typ == 3 and not is_sequential(side, term, typ)
                space = self.tested([term], freed, sum_coded, recoded=typ == 1)
            self._lines[term, typ] = self.hypothesis(space, side.stratum_of[term])
        return self._lines[term, typ]

    def hypothesis(self, space: Subspace, home: int) -> StratumHypothesis:
        weights = np.zeros(len(self.dfs))
        shares = Shares(self.side, space)
        used = self.dfs > 0
        weights[home] = 1 if used[home] else np.nan
        if self.side.error_terms and space.width and used[home]:
            matching = self._matching(shares.traces / space.width)
            weights = weights if np.abs(matching - weights).max() < NEGLIGIBLE else matching
        return StratumHypothesis(self, space, home, weights, shares)

    def pooled(self, axes: Array, mean_squares: Array) -> tuple[Array, Array]:
        """The variance along each of some axes, and its df, for each column of mean squares."""
        of_units = [np.sum(one**2, axis=1) for one in self.side.on_units(axes)]
        coefficients = np.column_stack([*of_units, np.ones(axes.shape[1])])
        spreads = np.zeros((2, axes.shape[1], mean_squares.shape[1]))
        for k, of_axis in enumerate(coefficients):
            spreads[:, k] = self.matched(of_axis, mean_squares)
        return spreads[0], spreads[1]

    def matched(self, coefficients: Array, mean_squares: Array) -> tuple[Array, Array]:
        """A sum of the variances with these coefficients, and its df, for each column."""
        if not self.dfs[-1]:
            return np.full((2, mean_squares.shape[1]), np.nan)  # type: ignore[return-value]
        weights = self._matching(coefficients)
        # Units that have no error line are fitted as fixed, and add nothing.
        shares = _safe(weights, mean_squares) * mean_squares
        df = ratio(shares.sum(axis=0) ** 2, ratio(shares**2, self.dfs[:, None], 0).sum(axis=0))
        if np.count_nonzero(weights) == 1:
            df[:] = self.dfs[np.argmax(weights)]
        return shares.sum(axis=0), df

    def _matching(self, coefficients: Array) -> Array:
        """The weights on the strata's mean squares whose expectation has these coefficients."""
        used = self.dfs > 0
        weights = np.zeros(len(self.dfs))
        wanted = coefficients[used]
        weights[used] = np.linalg.solve(self._expectations[np.ix_(used, used)].T, wanted)
        return np.where(np.abs(weights) < NEGLIGIBLE, 0, weights)

    def variances(self, mean_squares: Array) -> Array:
        """Each σ_j² and last σ², from the mean squares. None is taken below zero."""
        variances = np.zeros(mean_squares.shape)
        for j in np.flatnonzero(self.dfs)[::-1]:
            line = self._expectations[j]
            variances[j] = np.maximum((mean_squares[j] - line @ variances) / line[j], 0)
        return variances

    def covariances(self, mean_products: Array) -> Array:
        """`variances` for a matrix of mean cross-products in each stratum, with no bound."""
        components = np.zeros(mean_products.shape)
        for j in np.flatnonzero(self.dfs)[::-1]:
            line = self._expectations[j]
            components[j] = (mean_products[j] - np.tensordot(line, components, 1)) / line[j]
        return components

    def effective_dfs(self, mean_squares: Array) -> Array:
        """Box's df of the strata themselves."""
        variances = self.variances(mean_squares)
        dfs = self.dfs.astype(float)
        for j, shares in enumerate(self._own_shares):
            dfs[j] = shares.effective_df(variances)
        return dfs

    @cached_property
    def _expectations(self) -> Array:
        """A line for each stratum. It is triangular, as each is free of the earlier ones' units."""
        lines = np.eye(len(self.dfs))
        lines[:, -1] = 1
        for j, shares in enumerate(self._own_shares):
            lines[j, :-1] = ratio(shares.traces[:-1], self.dfs[j], 0)
        return lines

    @cached_property
    def _own_shares(self) -> list[Shares]:
        return [Shares(self.side, space) for space in self.spaces[:-1]]


class Shares:
    """Each variance's share of A = F'KVKF, in one space. The last is σ²'s, the identity."""

    def __init__(self, side: Side, space: Subspace) -> None:
        self._side = side
        self._space = space
        self._located = side.on_units(space.thin) if side.error_terms else []
        of_units = [squared_norm(one) for one in self._located] + side.bulk_traces(space)
        self.traces = np.append(of_units, space.width)

    @cached_property
    def products(self) -> Array:
        """The trace of the product of each two shares."""
        shares = [one @ one.T for one in self._located]
        products = np.empty((len(self.traces),) * 2)
        products[:-1, :-1] = [[np.vdot(first, second) for first in shares] for second in shares]
        products[:-1, :-1] += self._side.bulk_products(self._space, self._located)
        products[-1] = products[:, -1] = self.traces
        return products

    def effective_df(self, variances: Array) -> float:
        """Box's tr(A)² / tr(A²). It is the space's own df if the design is balanced."""
        df = self._space.width
        effective = ratio((self.traces @ variances) ** 2, variances @ self.products @ variances, df)
        return float(df if effective > df * (1 - EXACT_FIT) else effective)


def _safe(weights: Array, mean_squares: Array) -> Array:
    """Weights for each column. Where a difference comes near zero, nothing is subtracted."""
    positive = np.maximum(weights, 0)
    is_safe = weights @ mean_squares >= positive @ mean_squares / 2
    return np.where(is_safe, weights[:, None], positive[:, None])
