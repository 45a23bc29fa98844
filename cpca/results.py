"""The results that users hold. Each method here delegates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.components import Components
from cpca.core import coefficients, dataspace, shares
from cpca.core.anova import anova
from cpca.core.fit import Fit
from cpca.core.partition import Partition
from cpca.core.piece import Piece
from cpca.errors import CPCAError, NotFitted, check_choice, check_level
from cpca.formula.intake.new_rows import NewRows
from cpca.formula.tables.axis import aligned_matrix
from cpca.inference import diagnostics
from cpca.inference.multivariate import mv_test
from cpca.inference.permutation import permutation_test
from cpca.inference.resampling import Permutations, strata_of
from cpca.inference.selection import forward_select
from cpca.inference.validation import cross_validate
from cpca.linalg.arrays import check_whole, dense
from cpca.part import Part
from cpca.report import describe
from cpca.report.display import Reported
from cpca.report.plots import charts
from cpca.report.summary import Summary


class PartitionResults(Reported):
    """What `cpca()`, `ca()` and `mca()` have in common.

    `rows=` and `cols=` take the labels that the table prints: a term, a list of terms,
    `"Residual"` or `"Total"`. The default is the side's model terms, or else its Residual.
    `typ` is 1 (sequential), 2, 3, or `"simultaneous"` (oblique, and not additive in SS).
    """

    _title = "Constrained principal component analysis"
    _unit = "SS"
    _components: type[Components] = Components

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    @property
    def nobs(self) -> int:
        """The number of rows analysed, or the sum of `freq_weights`."""
        return self._fit.partition.problem.nobs

    @property
    def total_ss(self) -> float:
        """The total sum of squares, less the mean when centring. For counts, the inertia."""
        return float(self._fit.partition.total_ss)

    @property
    def rsquared(self) -> float:
        """The SS of the row model terms in the default column part, over `total_ss`."""
        return self._explained()[0]

    @property
    def rsquared_adj(self) -> float:
        """Adjusted as by vegan's `RsquareAdj`. NaN with a column design, or for counts."""
        return self._explained()[1] if self._partition.cols.design.bare else np.nan

    def anova(self, typ: int | str = 1, split: bool = False) -> pd.DataFrame:
        """The grid of row terms × column terms. `split=True` gives a line for each column of H."""
        return anova(self._partition, typ, split)

    def part(self, rows: Any = None, cols: Any = None, typ: int | str = 1) -> Part:
        """One part of the data."""
        return Part(self._fit, self._piece(rows, cols, typ), self._components)

    def components(
        self, n: int | None = None, rows: Any = None, cols: Any = None, typ: int | str = 1
    ) -> Components:
        """Short for `part(rows, cols, typ).components(n)`."""
        return self.part(rows, cols, typ).components(n)

    def commonality(self, *sets: Any, cols: Any = None) -> pd.DataFrame:
        """The unique and shared fractions of two to four sets of row terms, as vegan's `varpart`.

        Each set is a term or a list of terms; or pass one dict of named sets. The default is one
        set for each term.
        """
        return shares.commonality(self._partition, sets, cols)

    def permutation_test(
        self,
        by: str = "term",
        *,
        typ: int = 1,
        permutations: Any = 999,
        strata: Any = None,
        side: str | None = None,
        seed: Any = None,
        rows: Any = None,
        cols: Any = None,
    ) -> pd.DataFrame:
        """Permutation p-values. The `scheme` column says how each was found, or why there is none.

        Args:
            by: `"model"`, `"term"` or `"component"`.
            typ: The reduced model of a term: the earlier terms (1), those that do not contain it
                (2), or all others (3).
            permutations: How many, or a matrix with one permutation in each row.
            strata: A column name or a vector. Permutation stays within its groups. It refers to the
                rows, unless `side="cols"`.
            side: `"rows"`, `"cols"`, or `"both"` for the larger p. The default is `"both"` where
                a count table crosses a row term with a column term, and otherwise `"rows"`.
            seed: A number that makes the draws repeatable.
            rows: With `by="model"` or `"component"`, the part to test.
            cols: Likewise.
        """
        codes = strata_of(self._fit, strata, "cols" if side == "cols" else "rows")
        draws = Permutations(permutations, seed)
        return permutation_test(self._partition, by, typ, draws, codes, side, (rows, cols))

    def forward_select(
        self,
        alpha: float = 0.05,
        *,
        permutations: Any = 999,
        strata: Any = None,
        seed: Any = None,
        cols: Any = None,
        cap: bool = True,
    ) -> pd.DataFrame:
        """Add row terms one by one, best adjusted R² first, and list the steps.

        Nothing is selected unless all the terms together are significant. Selection stops at a
        term that is not significant, or, as in vegan's `ordiR2step`, that would exceed the adjusted
        R² of all the terms. That cap can shut out the last real term; `cap=False` lifts it.
        """
        draws, codes = Permutations(permutations, seed), strata_of(self._fit, strata)
        return forward_select(self._partition, check_level(alpha), draws, codes, cols, cap)

    def vif(self) -> pd.DataFrame:
        """The variance inflation factor of each column of the row design; NaN if aliased."""
        names, factors = diagnostics.variance_inflation(self._partition)
        return pd.DataFrame({"VIF": factors}, names)

    def plot(self, kind: str = "partition", *, ax: Any = None) -> Any:
        """Draw the `"partition"`, or a `"scree"` plot of each part, and return the Axes."""
        check_choice("kind", kind, ("partition", "scree"))
        if kind == "partition":
            return charts.partition(self.anova(), ax)
        parts = {name: piece for name, piece in self._main_parts().items() if piece.ss > 0}
        return charts.scree({name: p.leading(10) / self.total_ss for name, p in parts.items()}, ax)

    @property
    def _partition(self) -> Partition:
        return self._fit.partition

    def _piece(self, rows: Any, cols: Any, typ: Any) -> Piece:
        return self._partition.piece(rows, cols, typ)

    def _main_parts(self) -> dict[str, Piece]:
        return {
            name: self._piece(*choice, 1)
            for name, choice in shares.main_parts(self._partition).items()
        }

    def _explained(self) -> tuple[float, float]:
        return shares.explained_share(
            self._partition, self._partition.rows.model, self._partition.cols.select(None)
        )

    def _facts(self) -> dict[str, Any]:
        facts = describe.fit_facts(self._fit)
        if self._partition.rows.model:
            adjusted = "" if np.isnan(self.rsquared_adj) else f" (adjusted {self.rsquared_adj:.4f})"
            facts["R-squared"] = f"{self.rsquared:.4f}{adjusted}"
        return facts

    def _more_sections(self) -> dict[str, pd.DataFrame]:
        return {}

    def _more_notes(self) -> list[str]:
        return []

    def _summary(self) -> Summary:
        table, unit = self.anova(), {"sum_sq": self._unit}
        leading = shares.leading_table(self._main_parts())
        sections = {
            "Parts": shares.parts_table(self._partition).rename(columns=unit),
            "Terms (sequential)": describe.grid_section(table).rename(columns=unit),
            "Leading components": describe.leading_section(leading, self.total_ss, self._unit),
        }
        sections |= self._more_sections()
        return Summary(
            self._title,
            self._facts(),
            sections,
            describe.fit_notes(self._fit, table) + self._more_notes(),
        )

    def _tables(self) -> dict[str, Any]:
        """The default part's first ten components stand for the internal analysis."""
        tables = {"parts": shares.parts_table(self._partition), "anova": self.anova()}
        tables["leading"] = shares.leading_table(self._main_parts())
        return (
            tables | self._components(self._fit, self._piece(None, None, 1).decompose(10))._tables()
        )


class RowResults(PartitionResults):
    """What applies where each row's responses are predicted: `cpca()` and `ca()`."""

    def cross_validate(
        self,
        n: int | None = None,
        rows: Any = None,
        cols: Any = None,
        *,
        folds: int = 10,
        strata: Any = None,
        seed: Any = None,
    ) -> pd.DataFrame:
        """The prediction error of a part with 0 to `n` components (by default, up to 10).

        The columns are `press`, its `se` over the folds, `q2`, and `best`. Means, scales and
        metrics are estimated within each fold.
        """
        return cross_validate(
            self._piece(rows, cols, 1), n, folds, strata_of(self._fit, strata), seed
        )

    def influence(self, cols: Any = None) -> pd.DataFrame:
        """Each row's leverage, residual SS, Cook's distance and effect on the model SS."""
        return pd.DataFrame(
            diagnostics.influence(self._partition, cols), self._fit.study.rows.labels
        )


class Results(RowResults):
    """A fitted `cpca()` model: Z = G M H' + B H' + G C + E."""

    @property
    def params(self) -> pd.DataFrame:
        """M, of least norm, on the uncentred data; in SD units with `scale=True`."""
        labels = map(self._fit.parameter_labels, (self._partition.rows, self._partition.cols))
        return pd.DataFrame(coefficients.params(self._partition), *labels)

    @property
    def B(self) -> pd.DataFrame:
        """Each row's own coefficients on H, beyond what G predicts."""
        labels = self._fit.parameter_labels(self._partition.cols)
        return self._fit.by_row(coefficients.row_effects(self._partition), labels)

    @property
    def C(self) -> pd.DataFrame:
        """The effects of G on the responses, beyond what H describes."""
        labels = self._fit.parameter_labels(self._partition.rows)
        return pd.DataFrame(
            coefficients.column_effects(self._partition), labels, self._fit.study.cols.labels
        )

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """G M H', in the data's units."""
        return self._fit.like_data(coefficients.fitted(self._partition))

    @property
    def resid(self) -> pd.DataFrame:
        """The responses less the fitted values."""
        return self._fit.like_data(coefficients.residuals(self._partition))

    @property
    def converged(self) -> bool:
        """False if imputation, robust fitting or monotone scaling ran out of iterations."""
        return self._partition.loops is None or self._partition.loops.converged

    @property
    def responses(self) -> pd.DataFrame:
        """The responses as analysed: with any imputed cells, and after any monotone scaling."""
        check_whole(self._partition.problem.values)
        return self._fit.like_data(np.array(dense(self._partition.problem.values)))

    @property
    def robust_weights(self) -> pd.Series:
        """The final weight of each row, from 0 to 1, after `fit(robust=...)`."""
        weights = getattr(self._partition.loops, "weights", None)
        if weights is None:
            raise NotFitted("There are no robust weights. Call fit(robust='huber') or 'bisquare'.")
        return pd.Series(weights, self._fit.study.rows.labels, name="weight", copy=True)

    @property
    def transformation(self) -> pd.DataFrame:
        """After `fit(monotone=...)`: the scale value of each observed value, by response."""
        scaler = getattr(self._partition.loops, "scaler", None)
        if scaler is None:
            raise NotFitted("There is no transformation. Call fit(monotone=True).")
        columns = [pd.Series(*pair) for pair in zip(scaler.scaled, scaler.levels, strict=True)]
        labels = ["common"] if scaler.common else self._fit.study.cols.labels
        return pd.concat(columns, axis=1).sort_index().set_axis(labels, axis=1).rename_axis("value")

    def predict(self, new: Any = None) -> pd.DataFrame:
        """G M H' for new rows, which need only the variables of the row design."""
        if new is None:
            return self.fittedvalues
        if self._partition.rows.design.bare:
            raise CPCAError("The model has no row design, so it cannot predict new rows.")
        rows = NewRows(self._fit.study, new)
        values = coefficients.predicted(self._partition, rows.design())
        return pd.DataFrame(values, rows.index, self._fit.study.cols.labels)

    def mv_test(self, typ: int = 1) -> pd.DataFrame:
        """Wilks, Pillai, Lawley–Hotelling and Roy for each cell. Roy's p is a lower bound."""
        return mv_test(self._partition, typ)

    def rao(self, rows: Any = None, *, residual: bool = True) -> Part:
        """The part whose components lie in the data's space and are orthogonal to the row terms."""
        return Part(self._fit, dataspace.rao(self._partition, rows, residual))

    def guttman(self, weights: Any, *, residual: bool = False) -> Part:
        """The part explained by the composites Z·W, or with `residual=True` what they leave."""
        matrix = aligned_matrix(weights, self._fit.study.cols, "weights")
        return Part(self._fit, dataspace.guttman(self._partition, matrix, residual))

    def lagrange(self, a: Any, b: Any, *, residual: bool = True) -> Part:
        """Z − Z·b·(a'Z·b)⁻·a'Z, whose rank is lower by that of a'Z·b; or what it takes out."""
        study = self._fit.study
        matrices = aligned_matrix(a, study.rows, "a"), aligned_matrix(b, study.cols, "b")
        return Part(self._fit, dataspace.lagrange(self._partition, *matrices, residual))

    def plot(self, kind: str = "partition", *, ax: Any = None) -> Any:
        """Draw the `"partition"`, a `"scree"` plot, or the monotone `"transformation"`."""
        check_choice("kind", kind, ("partition", "scree", "transformation"))
        if kind == "transformation":
            return charts.profiles(
                self.transformation, "Observed value", "Scale value", ax, numeric=True
            )
        return super().plot(kind, ax=ax)

    def _loop_tables(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("robust_weights", "transformation")
            if hasattr(self, name)
        }

    def _more_sections(self) -> dict[str, pd.DataFrame]:
        return (
            {"Monotone transformation": self.transformation.iloc[:15]}
            if hasattr(self, "transformation")
            else {}
        )

    def _tables(self) -> dict[str, Any]:
        params = self.params
        params = params.T if params.shape[1] > max(len(params), 50) else params
        return super()._tables() | {"params": params} | self._loop_tables()
