"""The hypothesis R'MC = Θ in GMANOVA (Takane and Hunter 2001, section 5.2).

Everything is done on J = F_G'K Z L F_H, for L = S⁻¹. With M = g J h' for the two sides'
coefficient maps g and h, the hypothesis reads X J Y = Θ, where X = R'g and Y = h'C.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from cpca.engine.design_weights import coefficients_for, parameter_columns
from cpca.engine.external import ExternalAnalysis
from cpca.engine.projection import Projection, project
from cpca.engine.side import Side
from cpca.errors import CPCAError, check_choice, check_count, explained, listing
from cpca.formula.tables.labels import is_default, is_labelled
from cpca.linalg.arrays import Array, upper_triangle
from cpca.linalg.basis import complement, span
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import EXACT_FIT
from cpca.methods.growth.spellings import OF_HYPOTHESIS
from cpca.methods.growth.summaries import contrasts_text, hypothesis_summary
from cpca.report.display import Reported
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.inference_tables import criteria_table, rank_table
from cpca.results.labels import Labeller
from cpca.results.part import Part
from cpca.results.partition_tables import grid

_LETTERS = "abcdefghi"
_NAMES = ("Free", "Tested", "Residual")


class Growth:
    """The small matrices that all of GMANOVA's estimates and tests come from."""

    def __init__(self, analysis: ExternalAnalysis) -> None:
        rows = analysis.rows
        cols = analysis.cols
        inner = analysis.data.inner
        self.small = inner @ cols.metric.apply(cols.vectors)
        self.misfit = cols.metric.whiten(cols.project(cols.residual, inner.T)).T
        # What H leaves acts as a covariate, and widens the estimates' covariance on the row side.
        self.inflation = np.eye(len(inner)) + self.misfit @ self.misfit.T
        self.g, self.h = (coefficients_for(side, np.eye(side.basis.rank)) for side in (rows, cols))
        self.error_df = rows.outer_df - cols.outer_df


class Hypothesis(Reported):
    """R'MC = Θ: its tests, the estimates under it, and the partition that it makes."""

    _spellings = OF_HYPOTHESIS

    def __init__(self, labels: Labeller, growth: Growth, rows: Any, cols: Any, value: Any) -> None:
        self._labels = labels
        self._growth = growth
        with explained("value must hold finite numbers"):
            is_zero = not np.asarray_chkfinite(value, dtype=float).any()
        x, row_labels = _contrasts(labels, labels.analysis.rows, rows, growth.g, is_zero)
        y, col_labels = _contrasts(labels, labels.analysis.cols, cols, growth.h, is_zero)
        # Contrasts of unit length keep the variables' units out of the pseudo-inverses.
        heights = np.linalg.norm(x, axis=0)
        widths = np.linalg.norm(y, axis=0)
        self._x = (x / heights).T
        self._y = y / widths
        target = 0.0 if is_zero else _target(value, row_labels, col_labels)
        self._value = target / np.outer(heights, widths)
        self._departure = self._x @ growth.small @ self._y - self._value
        distinct = np.unique(target)
        stated = f"{distinct[0]:g}" if len(distinct) == 1 else "its entry in value="
        self._statement = {
            "Tested rows": contrasts_text(rows, row_labels),
            "Tested cols": contrasts_text(cols, col_labels),
            "Hypothesis": f"each of these coefficients or contrasts of params is {stated}",
        }

    def mv_test(self) -> pd.DataFrame:
        """Test the hypothesis, by the criteria of Wilks, Pillai, Lawley–Hotelling and Roy.

        Returns:
            A line for each, with the criterion's `value`, and its approximate `F` on `df_num` and
            `df_denom`, with `PR(>F)`. Roy's p is a lower bound.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> hypothesis = res.hypothesis("sex")
            >>> table = hypothesis.mv_test()
        """
        q, p = self._departure.shape
        return criteria_table(self._roots(), p, q, self._growth.error_df)

    def rank_test(self) -> pd.DataFrame:
        """Test in how many dimensions the coefficients depart from the hypothesis (Rao's version).

        Returns:
            A line for each `rank`. `lr` is the likelihood-ratio statistic, and `chi2` the same with
            Bartlett's small-sample factor, which gives `PR(>chi2)` on `df`. The first rank that is
            not rejected is the estimate.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> hypothesis = res.hypothesis("sex")
            >>> table = hypothesis.rank_test()
        """
        q, p = self._departure.shape
        nobs = self._labels.analysis.problem.nobs
        return rank_table(np.log1p(self._roots()), p, q, self._growth.error_df + q, nobs)

    def _roots(self) -> Array:
        """The eigenvalues of H E⁻¹."""
        left = np.linalg.cholesky(self._x @ self._growth.inflation @ self._x.T)
        standard = np.linalg.solve(left, self._departure) @ np.linalg.inv(upper_triangle(self._y))
        return np.asarray(np.linalg.svd(standard, compute_uv=False) ** 2)

    @property
    def params(self) -> pd.DataFrame:
        """M under the hypothesis, by least squares in the metric S⁻¹ (equations 51 to 53)."""
        return self.estimate()

    def estimate(self, rank: int = 0, method: Literal["ls", "ml"] = "ls") -> pd.DataFrame:
        """Estimate the coefficients under the hypothesis.

        Args:
            rank: In how many dimensions they may depart from it. With 0 it holds exactly.
            method: `"ls"` for generalised least squares, or `"ml"` for maximum likelihood.

        Returns:
            A table with the shape of `params`.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> hypothesis = res.hypothesis("sex")
            >>> one_curve = hypothesis.estimate()
        """
        check_choice("method", method, ("ls", "ml"))
        growth = self._growth
        rank = check_count("rank", rank, 0)
        root = np.linalg.cholesky(growth.inflation) if method == "ml" else np.eye(len(growth.small))
        tested = np.linalg.pinv(self._x @ root) @ self._departure @ np.linalg.pinv(self._y)
        left, values, right = np.linalg.svd(tested, full_matrices=False)
        small = growth.small - root @ (left[:, rank:] * values[rank:]) @ right[rank:]
        return self._labels.like_params(growth.g @ small @ growth.h.T)

    def anova(self) -> pd.DataFrame:
        """Split the data by what the hypothesis leaves free, what it tests, and the residual.

        That is done on both sides, which gives the nine parts of Table 2 of Takane and Hunter
        (2001). Part `e` is what the hypothesis denies.

        Returns:
            A line for each, with the letter of the `part`, its `df`, its `sum_sq` and its
            `proportion` of the total.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> hypothesis = res.hypothesis("sex")
            >>> table = hypothesis.anova()
        """
        parts = {letter: self._projection(letter) for letter in _LETTERS}
        table = {
            (_NAMES[k // 3], _NAMES[k % 3]): (letter, part.df, part.ss, part.ss / part.total_ss)
            for k, (letter, part) in enumerate(parts.items())
        }
        return grid(table, ["part", "df", "sum_sq", "proportion"])

    def part(self, letter: Literal["a", "b", "c", "d", "e", "f", "g", "h", "i"]) -> Part:
        """One of the nine parts that `anova()` lists.

        Args:
            letter: From `"a"` to `"i"`.

        Returns:
            A `Part`, which has its `ss`, its `matrix` and its own `components()`.

        Examples:
            >>> from cpca import datasets, gmanova
            >>> res = gmanova("distance ~ sex | trend(1)", datasets.load("growth")).fit()
            >>> hypothesis = res.hypothesis("sex")
            >>> denied = hypothesis.part("e").ss
        """
        check_choice("letter", letter, tuple(_LETTERS))
        row, col = divmod(_LETTERS.index(letter), 3)
        name = f"({letter}) rows: {_NAMES[row]}; cols: {_NAMES[col]}"
        return Part(self._labels, self._projection(letter), name)

    def _projection(self, letter: str) -> Projection:
        if self._value.any():
            raise CPCAError("The nine parts are those of R'MC = 0. Leave out value=.")
        analysis = self._labels.analysis
        row, col = divmod(_LETTERS.index(letter), 3)
        rows = _thirds(analysis.rows, self._x.T)
        cols = _thirds(analysis.cols, self._y)
        return project(analysis, rows[row], cols[col])

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        growth = self._growth
        restricted = self.params
        # A coefficient that the hypothesis removes is 0, and not what rounding leaves of it.
        is_removed = restricted.abs() < EXACT_FIT * np.abs(growth.g @ growth.small @ growth.h.T)
        return hypothesis_summary(
            self._labels,
            self._statement,
            self.mv_test(),
            restricted.mask(is_removed, 0.0),
            self._further_tables,
            options,
        )

    def _further_tables(self) -> dict[str, pd.DataFrame]:
        parts = {} if self._value.any() else {"Parts": self.anova()}
        return parts | {"Tests of rank": self.rank_test()}

    def _tables(self) -> dict[str, Any]:
        return {"mv_test": self.mv_test(), "rank_test": self.rank_test(), "params": self.params}


def _thirds(side: Side, tested: Array) -> list[Subspace]:
    axes = span(tested)
    return [Subspace.of(complement(axes)), Subspace.of(axes), side.residual]


def _target(value: Any, rows: pd.Index, cols: pd.Index) -> Array:
    """Θ in the order of the contrasts. Labels decide it, where both have them."""
    shape = (len(rows), len(cols))
    if np.ndim(value) == 1 and 1 in shape:
        value = pd.DataFrame(pd.Series(value).rename(None))
        value = value if shape[1] == 1 else value.T
    if np.ndim(value) and np.shape(value) != shape:
        raise CPCAError(f"value must be a number, or a matrix of the shape {shape}.")
    for axis, wanted in enumerate((rows, cols) if is_labelled(value) else ()):
        if not (is_default(wanted) or is_default(value.axes[axis])):
            if set(value.axes[axis]) != set(wanted):
                raise CPCAError(
                    f"value is labelled {listing(value.axes[axis])}, but the contrasts are "
                    f"{listing(wanted)}. Relabel it, or pass an array."
                )
            value = value.reindex(wanted, axis=axis)
    return np.asarray(value, dtype=float)


def _contrasts(
    labeller: Labeller, side: Side, given: Any, coefficients: Array, is_zero: bool
) -> tuple[Array, pd.Index]:
    """One side's contrasts, in the coordinates of its basis, and their labels."""
    if given is None and is_zero:  # any basis will do, even with aliased columns
        return np.eye(side.basis.rank), pd.RangeIndex(side.basis.rank)
    labels = list(labeller.parameters(side))
    given = labels if given is None else given
    if isinstance(given, Mapping):
        with explained(f"Each contrast in {side.name}= needs weights for {listing(labels, 10)}"):
            by_term = {
                k: pd.Series(v, None if isinstance(v, Mapping) or is_labelled(v) else labels)
                for k, v in given.items()
            }
            given = pd.DataFrame(by_term).fillna(0)
    matrix = given
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        terms = {term.label: [side.design.names[c] for c in term.columns] for term in side.terms}
        names = [
            column
            for name in names
            for column in ([name] if name in labels else terms.get(name, [name]))
        ]
        matrix = pd.DataFrame(np.eye(len(names)), names, names)
    if is_labelled(matrix) and not is_default(matrix.index):
        unknown = [label for label in matrix.index if label not in labels]
        if unknown:
            raise CPCAError(
                f"{side.name}= names {listing(unknown)}, but params has {listing(labels, 10)}."
            )
        matrix = matrix.reindex(labels, fill_value=0)
    titles = getattr(matrix, "columns", None)
    with explained(
        f"{side.name}= must be names, or a matrix with a row for each of {listing(labels, 10)}"
    ):
        matrix = np.asarray_chkfinite(matrix, dtype=float)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        contrasts = coefficients.T @ matrix
    design = side.basis.coordinates[:, parameter_columns(side)]
    if not side.basis.kept.all() and not np.allclose(
        design.T @ contrasts, matrix, atol=1e-7 * np.abs(matrix).max()
    ):
        raise CPCAError(f"{side.name}= is not estimable, because the design has aliased columns.")
    if not 0 < span(contrasts).shape[1] == matrix.shape[1]:
        raise CPCAError(
            f"The contrasts in {side.name}= are empty or repeat each other. Give independent ones."
        )
    return np.asarray(contrasts), pd.RangeIndex(matrix.shape[1]) if titles is None else titles
