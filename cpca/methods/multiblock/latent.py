"""Latent variable models for a cross-covariance of low rank (Wegelin 2001, chapters 4 and 5).

Write the covariance through its canonical variates: S_xy = E'ρF, where the rows of E and F hold
the variables' covariances with them. Keeping r of the correlations is the maximum-likelihood
estimate of rank r. Every feasible parameter set is then a rescaling of those rows, so singular
covariances need no case of their own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Axes, Context, DropOrRaise, Subset, TableLike
from cpca.errors import CPCAError, check_count, counted, explained, warn
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.weights import RowWeights
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.basis import span
from cpca.linalg.svd import signs
from cpca.linalg.tolerances import ORTHOGONAL
from cpca.methods.multiblock.block_results import BlockModel, FittedBlocks
from cpca.methods.multiblock.blocks import Blocks
from cpca.methods.multiblock.covariance_roots import is_covariance, two_from_covariance
from cpca.methods.multiblock.spaces import principal_angles
from cpca.methods.multiblock.spellings import OF_LATENT
from cpca.methods.multiblock.summary_layout import Layout, LoadingTable, MainTable
from cpca.methods.multiblock.two_blocks import read_blocks
from cpca.report.display import Tables
from cpca.report.keywords import explaining_keywords
from cpca.report.plots import charts
from cpca.report.plots.canvas import Canvas
from cpca.report.plots.options import LegendPlace, Palette
from cpca.report.summary import SummaryOptions
from cpca.results.inference_tables import rank_table
from cpca.results.labels import component_labels

_SLACK = 1e-9


@dataclass(frozen=True)
class Roots:
    """Matrices whose cross-products are the covariances."""

    x: Array
    y: Array
    x_labels: pd.Index
    y_labels: pd.Index
    df: int | None

    @classmethod
    def of(cls, blocks: Blocks) -> Roots:
        x_labels, y_labels = blocks.labels
        check_fits((len(x_labels) + len(y_labels)) ** 2, "The covariance matrix", "Use pls().")
        standardised = blocks.standardised(scale=False)
        df = None if blocks.nobs is None else int(standardised.df)
        x, y = (block / np.sqrt(df or 1) for block in standardised.values)
        return cls(x, y, x_labels, y_labels, df)


@dataclass(frozen=True, repr=False, eq=False)
class LatentParameters(Tables):
    """x = x_loadings·ξ + ε and y = y_loadings·ω + ζ. `latent_cov` is the covariance of (ξ, ω)."""

    x_loadings: pd.DataFrame
    y_loadings: pd.DataFrame
    x_error: pd.DataFrame
    y_error: pd.DataFrame
    latent_cov: pd.DataFrame
    rho: pd.Series


class LatentResults(FittedBlocks["LatentModel"]):
    """A fitted latent model. The data fix the cross-covariance, but not the parameters."""

    _spellings = OF_LATENT

    def __init__(self, model: LatentModel, roots: Roots, rank: int) -> None:
        super().__init__(model)
        self._roots = roots
        self._names = component_labels(rank, "LV")
        bases = [span(block) for block in (roots.x, roots.y)]
        self._all, left, right = principal_angles(*bases)
        self._ranks = [basis.shape[1] for basis in bases]
        available = int(np.sum(self._all > ORTHOGONAL))
        if rank > available:
            raise CPCAError(
                f"rank={rank}, but the cross-covariance has the rank {available}. Lower it."
            )
        self._rho = self._all[:rank]
        a = roots.x.T @ bases[0] @ left[:, :rank]
        b = roots.y.T @ bases[1] @ right[:, :rank]
        self._a = a * signs(a)
        self._b = b * signs(a)
        for note in self._forced():
            warn(note)

    @property
    def correlations(self) -> pd.Series:
        """All the canonical correlations."""
        return pd.Series(
            self._all, component_labels(len(self._all), "LV"), name="correlations", copy=True
        )

    @property
    def cov(self) -> pd.DataFrame:
        """The fitted covariance of x and then y, whose cross-covariance has the chosen rank."""
        x = self._roots.x
        y = self._roots.y
        across = (self._a * self._rho) @ self._b.T
        labels = self._roots.x_labels.append(self._roots.y_labels)
        return pd.DataFrame(np.block([[x.T @ x, across], [across.T, y.T @ y]]), labels, labels)

    @property
    def alpha_max(self) -> float:
        """For rank one: the greatest feasible length of the x loadings."""
        self._check_rank_one("alpha_max")
        return float(np.linalg.norm(self._a))

    @property
    def alpha_min(self) -> float:
        """For rank one: the least feasible length of the x loadings."""
        return self.alpha_max * self.rho_min

    @property
    def rho_min(self) -> float:
        """For rank one: the least feasible correlation of the two latent variables."""
        self._check_rank_one("rho_min")
        return float(self._rho[0])

    @property
    def params(self) -> LatentParameters:
        """The paired model, identified by making each ρ as small as it can be."""
        return self._parameters(self._a, self._b, 1, 1, self._rho)

    def is_feasible(self, rho: float, alpha: float) -> bool:
        """For rank one, whether a solution fits the data as well as the reported one.

        That is so if |ρ| ≤ 1, α ≤ `alpha_max` and |ρ|·α ≥ `alpha_min`.

        Args:
            rho: The correlation of the two latent variables.
            alpha: The length of the vector of x loadings.

        Returns:
            True if it does.

        Examples:
            >>> from cpca import datasets, latent
            >>> river = datasets.load("doubs")
            >>> res = latent("pho + nit + oxy ~ dfs + alt + slo", river).fit()
            >>> res.is_feasible(1, res.alpha_max)
            True
        """
        with explained("rho and alpha must be numbers"):
            rho = float(rho)
            alpha = float(alpha)
        upper = abs(rho) <= 1 + _SLACK and alpha <= self.alpha_max * (1 + _SLACK)
        return bool(upper and abs(rho) * alpha >= self.alpha_min * (1 - _SLACK))

    def feasible_set(self, points: int = 101) -> pd.DataFrame:
        """For rank one, the solutions that fit the data equally well.

        Args:
            points: How many values of the latent correlation to list, from `rho_min` to 1.

        Returns:
            A line for each `rho`, with the range of the x loadings' length, from `alpha_min` to
            `alpha_max`.

        Examples:
            >>> from cpca import datasets, latent
            >>> river = datasets.load("doubs")
            >>> res = latent("pho + nit + oxy ~ dfs + alt + slo", river).fit()
            >>> table = res.feasible_set(5)
        """
        rho = np.linspace(self.rho_min, 1, check_count("points", points, 2))
        return pd.DataFrame(
            {"rho": rho, "alpha_min": self.alpha_min / rho, "alpha_max": self.alpha_max}
        )

    def paired(self, rho: float | None = None, alpha: float | None = None) -> LatentParameters:
        """One solution with a latent variable of variance 1 for each block.

        Args:
            rho: The correlation of the two latent variables. The default is the least that is
                feasible.
            alpha: The length of the vector of x loadings. The default is `alpha_max`.

        Returns:
            `LatentParameters`, with both blocks' loadings and error covariances.

        Examples:
            >>> from cpca import datasets, latent
            >>> river = datasets.load("doubs")
            >>> res = latent("pho + nit + oxy ~ dfs + alt + slo", river).fit()
            >>> loadings = res.paired(rho=0.95).x_loadings
        """
        if rho is None and alpha is None:
            return self.params
        with explained("rho and alpha must be numbers"):
            alpha = self.alpha_max if alpha is None else float(alpha)
            rho = self.alpha_min / alpha if rho is None else float(rho)
        if not self.is_feasible(rho, alpha):
            raise CPCAError(
                f"rho={rho:g} with alpha={alpha:g} is not feasible. It needs |rho| <= 1, alpha <= "
                f"{self.alpha_max:.6g} and |rho| * alpha >= {self.alpha_min:.6g}."
            )
        return self._parameters(
            self._a * alpha / self.alpha_max, self._b * self.alpha_min / (alpha * rho), 1, 1, rho
        )

    def single(self, alpha: float | None = None) -> LatentParameters:
        """One solution in which both blocks share their latent variables (Wegelin, theorem 5.2.1).

        Args:
            alpha: For rank one, the length of the vector of x loadings. The default treats the
                blocks alike.

        Returns:
            `LatentParameters`, with both blocks' loadings and error covariances.

        Examples:
            >>> from cpca import datasets, latent
            >>> river = datasets.load("doubs")
            >>> res = latent("pho + nit + oxy ~ dfs + alt + slo", river).fit()
            >>> loadings = res.single().x_loadings
        """
        if alpha is not None:
            return self.paired(1.0, alpha)
        return self._parameters(self._a * np.sqrt(self._rho), self._b * np.sqrt(self._rho), 1, 1, 1)

    def svd_form(self, phi: float | None = None, psi: float | None = None) -> LatentParameters:
        """For rank one, a solution whose loadings have length 1, as the saliences of PLS do.

        Args:
            phi: The variance of the x block's latent variable. The default is the largest feasible.
            psi: That of the y block's.

        Returns:
            `LatentParameters`, with both blocks' loadings and error covariances.

        Examples:
            >>> from cpca import datasets, latent
            >>> river = datasets.load("doubs")
            >>> res = latent("pho + nit + oxy ~ dfs + alt + slo", river).fit()
            >>> loadings = res.svd_form().x_loadings
        """
        phi_max = self.alpha_max**2
        psi_max = float(np.sum(self._b**2))
        with explained("phi and psi must be numbers"):
            phi = float(phi_max if phi is None else phi)
            psi = float(psi_max if psi is None else psi)
        d = self.rho_min * np.sqrt(phi_max * psi_max)
        if not (
            0 < phi <= phi_max * (1 + _SLACK)
            and psi <= psi_max * (1 + _SLACK)
            and phi * psi >= d**2 * (1 - _SLACK)
        ):
            raise CPCAError(
                f"phi={phi:g} with psi={psi:g} is not feasible. It needs phi <= {phi_max:.6g}, "
                f"psi <= {psi_max:.6g} and phi * psi >= {d**2:.6g}."
            )
        return self._parameters(
            self._a / np.sqrt(phi_max), self._b / np.sqrt(psi_max), phi, psi, d / np.sqrt(phi * psi)
        )

    def rank_test(self) -> pd.DataFrame:
        """Test how many pairs of latent variables the blocks' covariances need.

        Returns:
            A line for each `rank`. `lr` is the likelihood-ratio statistic, and `chi2` the same with
            Bartlett's small-sample factor, which gives `PR(>chi2)` on `df`. The first rank that is
            not rejected is the estimate.

        Examples:
            >>> from cpca import datasets, latent
            >>> river = datasets.load("doubs")
            >>> res = latent("pho + nit + oxy ~ dfs + alt + slo", river).fit()
            >>> table = res.rank_test()
        """
        if self._roots.df is None or self._forced():
            raise CPCAError(
                self._forced()[0]
                if self._forced()
                else "The test needs the sample size: pass nobs=."
            )
        with np.errstate(divide="ignore"):
            deviances = -np.log1p(-(self._all**2))
        p, q = self._ranks
        df = self._roots.df
        return rank_table(deviances, p, q, df, df + 1)

    def plot(
        self,
        *,
        ax: Axes | None = None,
        palette: Palette | None = None,
        title: str | None = None,
        legend: LegendPlace | None = None,
    ) -> Axes:
        """For rank one, draw the set of solutions that fit equally well.

        Args:
            ax: The Axes to draw on.
            palette: A list of colours, a mapping from names to colours, or a colour map's name.
            title: A title for the plot.
            legend: Its place, such as `"bottom"` or `"upper left"`, or False for none.

        Returns:
            The matplotlib Axes.

        Examples:
            >>> from cpca import datasets, latent
            >>> res = latent("pho + nit + oxy ~ dfs + alt + slo", datasets.load("doubs")).fit()
            >>> ax = res.plot()
        """
        return charts.feasible(Canvas(ax, palette, title, legend), self.feasible_set())

    def _check_rank_one(self, what: str) -> None:
        if len(self._rho) > 1:
            raise CPCAError(
                f"{what} and the feasible set are known only for rank=1. Use params or single()."
            )

    def _forced(self) -> list[str]:
        df = self._roots.df
        message = "Too few rows: some correlations are 1 whatever the data. Use pls()."
        return [message] if df is not None and sum(self._ranks) > df else []

    def _loadings(self, a: Array, b: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
        return (
            pd.DataFrame(a, self._roots.x_labels, self._names, copy=True),
            pd.DataFrame(b, self._roots.y_labels, self._names, copy=True),
        )

    def _parameters(self, a: Array, b: Array, phi: float, psi: float, rho: Any) -> LatentParameters:
        roots = self._roots
        identity = np.eye(len(self._rho))
        across = identity * rho * np.sqrt(phi * psi)
        names = [f"{side}:{name}" for side in "xy" for name in self._names]
        return LatentParameters(
            *self._loadings(a, b),
            pd.DataFrame(roots.x.T @ roots.x - phi * a @ a.T, roots.x_labels, roots.x_labels),
            pd.DataFrame(roots.y.T @ roots.y - psi * b @ b.T, roots.y_labels, roots.y_labels),
            pd.DataFrame(
                np.block([[phi * identity, across], [across, psi * identity]]), names, names
            ),
            pd.Series(np.diag(identity * rho), self._names, name="rho", copy=True),
        )

    def _tests(self) -> dict[str, pd.DataFrame]:
        return {} if self._roots.df is None or self._forced() else {"rank_test": self.rank_test()}

    def _rank_table(self) -> MainTable:
        note = (
            "Each line tests that so many latent variables (the rank) are enough, and a small p "
            "says that they are not. chi2 is the likelihood ratio lr with Bartlett's correction."
        )
        if self._roots.df is None:
            note = "The tests need the sample size: pass nobs=."
        tests = self._tests().get("rank_test", pd.DataFrame())
        return MainTable("Tests of rank", tests, self._forced() or [note])

    def _details(self) -> dict[str, pd.DataFrame]:
        main = self._rank_table()
        x_loadings, y_loadings = self._loadings(self._a, self._b)
        return {
            main.title: main.frame,
            "Loadings of y": y_loadings,
            "Loadings of x": x_loadings,
            "Canonical correlations": self.correlations.to_frame(),
        }

    def _layout(self, options: SummaryOptions) -> Layout:
        options.refuse_permutations(
            "cancorr(formula, data).fit().summary(permutations=999) tests the same ranks."
        )
        rank = len(self._rho)
        facts = self._blocks.facts | {
            "Rank": f"{counted(rank, 'latent variable')} (LV) in each block, to account for all "
            "the covariance between x and y"
        }
        if rank == 1:
            facts["rho"] = f"from {self.rho_min:.4f} to 1"
            facts["alpha"] = f"from {self.alpha_min:.6g} to {self.alpha_max:.6g}"
            unidentified = (
                "Not identified: the correlation rho of the two latent variables, the length "
                "alpha of the x loadings, and the error covariances. Every point of "
                "feasible_set() fits equally well, a single latent variable (rho = 1) included."
            )
        else:
            facts["Least rho"] = ", ".join(f"{rho:.4f}" for rho in self._rho)
            unidentified = (
                "Not identified: the scale and rotation of the loadings, the correlation rho of "
                "each pair of latent variables, and the error covariances."
            )
        x_loadings, y_loadings = self._loadings(self._a, self._b)
        return Layout(
            "Latent model of the cross-covariance",
            facts,
            self._rank_table(),
            LoadingTable("loadings", {"y": y_loadings, "x": x_loadings}),
            self._details,
            caveats=self._blocks.notes,
            legend=[
                unidentified,
                "A loading is a variable's slope on its block's LV, in the variable's own units. "
                "Those shown are for the least rho.",
            ],
        )

    def _tables(self) -> dict[str, Any]:
        return vars(self.params) | self._named("correlations", "cov") | self._tests()


class LatentModel(BlockModel):
    """What `latent()` returns."""

    def __init__(self, blocks: Blocks, rank: int) -> None:
        super().__init__(replace(blocks, facts=blocks.facts | {"Rank": rank}))
        self._roots = Roots.of(blocks)
        self._rank = rank

    def fit(self) -> LatentResults:
        """Fit the model by maximum likelihood.

        Returns:
            The `LatentResults`.

        Examples:
            >>> from cpca import datasets, latent
            >>> res = latent("pho + nit ~ dfs + alt", datasets.load("doubs")).fit()
            >>> res.params.x_loadings.shape
            (2, 1)
        """
        return LatentResults(self, self._roots, self._rank)


@explaining_keywords
def latent(
    formula: str,
    data: TableLike | None = None,
    *,
    rank: int = 1,
    cov: TableLike | None = None,
    nobs: int | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
) -> LatentModel:
    """Build the single and paired latent models, in which errors may correlate within a block.

    Args:
        formula: `"y1 + y2 ~ x1 + x2"`. With `data`, `Condition()` is taken out of both blocks.
        data: A table or a path. Its covariance has the divisor N − 1.
        rank: The rank of the cross-covariance: the number of latent variables for each block.
        cov: In place of `data`, a labelled covariance matrix.
        nobs: With `cov`, the sample size, which the test of rank needs.
        missing: `"drop"` or `"raise"`.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a boolean mask, a list of row labels, or a query such as
            `"age > 8"`. It gives the same answer as filtering the data first.

    Returns:
        A `LatentModel`, checked and not yet fitted. Call its `fit()`.

    Examples:
        >>> from cpca import datasets, latent
        >>> river = datasets.load("doubs")
        >>> latent("pho + nit ~ dfs + alt", river, subset="dfs > 100").fit().nobs
        28

    References:
        Wegelin (2001). Latent models for cross-covariance. Dissertation.
    """
    scope = Scope.capture(formula, context, subset)
    rank = check_count("rank", rank)
    if is_covariance(cov, nobs, missing, subset, data=data):
        return LatentModel(two_from_covariance(formula, cov, nobs, scope), rank)
    blocks = read_blocks(formula, data, scope, missing, "latent()", RowWeights(), subset)
    return LatentModel(blocks, rank)
