"""Canonical correlation: the SVD of F_x'F_y, for orthonormal bases of the two blocks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Axes, Context, DropOrRaise, MatrixLike, TableLike
from cpca.engine.design import MODEL
from cpca.errors import CPCAError, listing, warn
from cpca.formula.designs.encoder import encode
from cpca.formula.designs.variables import Namespace, vocabulary
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.axis import Axis, aligned_matrix
from cpca.formula.tables.table import Table
from cpca.formula.text.syntax import split_formula
from cpca.formula.text.terms import read_terms
from cpca.inference.multivariate import criteria
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import least_norm, orthonormal_basis
from cpca.linalg.metrics import Diagonal
from cpca.linalg.svd import signs
from cpca.methods.multiblock.component_pairs import ComponentPairs, PairArrays
from cpca.methods.multiblock.two_blocks import BlockModel, TwoBlocks, read_blocks
from cpca.report.plots import canvas
from cpca.report.plots.maps import Layer, draw_map
from cpca.report.summary import Summary
from cpca.results.inference_tables import CRITERIA, criteria_table
from cpca.results.labels import component_labels


@dataclass(frozen=True)
class Space:
    """What a block adds to the conditions."""

    vectors: Array
    coordinates: Array
    floors: Array
    kept: Array

    @classmethod
    def of(cls, conditions: Array, values: Array) -> Space:
        basis = orthonormal_basis(np.hstack([conditions, values]), Diagonal(len(values)), True)
        count = conditions.shape[1]
        start = int(basis.kept[:count].sum())
        return cls(
            basis.carrier @ basis.mix[:, start:],
            basis.centred[start:, count:],
            basis.floors[count:],
            basis.kept[count:],
        )

    @property
    def rank(self) -> int:
        return int(self.vectors.shape[1])

    def weights(self, coordinates: Array) -> Array:
        return least_norm(self.coordinates, self.floors, coordinates)


def principal_angles(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """From two orthonormal bases: the canonical correlations, and the variates' coordinates."""
    if not (x.shape[1] and y.shape[1]):
        raise CPCAError(
            "One block is constant, or follows from the conditions, so it correlates with nothing."
        )
    left, values, right = np.linalg.svd(x.T @ y, full_matrices=False)
    return np.minimum(values, 1), left, right.T


def _is_level(label: str, labels: pd.Index) -> bool:
    """The indicators of a factor always repeat the intercept, which is no news."""
    factor, bracket, _ = label.partition("[")
    return bool(bracket) and sum(str(other).startswith(factor + "[") for other in labels) > 1


class CanCorrResults(ComponentPairs):
    """A fitted canonical correlation analysis.

    The scores are the canonical variates, of unit variance, and the loadings are the variables'
    correlations with their own block's variates.
    """

    def __init__(self, blocks: TwoBlocks, designs: list[Array | None]) -> None:
        data = blocks.standardised(scale=False)
        raw = [
            v if h is None else (v - v[0]) @ h
            for v, h in zip((blocks.x, blocks.y), designs, strict=True)
        ]
        x, y = spaces = [Space.of(blocks.conditions.matrix, values) for values in raw]
        self._ranks, self._df = (x.rank, y.rank), data.side.outer_df
        if x.rank + y.rank > self._df:
            raise CPCAError(
                f"Too few rows: the blocks have the ranks {x.rank} and {y.rank}, "
                f"but there are only {self._df} df, so some correlations would be 1 whatever "
                "the data. Use pls()."
            )
        self._all, *axes = principal_angles(x.vectors, y.vectors)
        root, found = np.sqrt(len(data.x) - 1), []
        for space, own, values, design in zip(spaces, axes, (data.x, data.y), designs, strict=True):
            variates, weights = space.vectors @ own, space.weights(own * root)
            loadings = ratio(values.T @ variates, np.linalg.norm(values, axis=0)[:, None], 0)
            found.append(
                (weights if design is None else design @ weights, variates * root, loadings)
            )
        flips = signs(found[1][2])
        (xw, xs, xl), (yw, ys, yl) = ([table * flips for table in side] for side in found)
        super().__init__(
            blocks, data, PairArrays(xw, yw, xs, ys, xl, yl, xw), component_labels(len(flips), "CV")
        )
        self._aliased = [
            label
            for space, labels, design in zip(
                spaces, (blocks.x_labels, blocks.y_labels), designs, strict=True
            )
            for label in (labels[~space.kept] if design is None else ())
            if not _is_level(str(label), labels)
        ]
        for note in self._notes():
            warn(note)

    @property
    def correlations(self) -> pd.Series:
        """The canonical correlations."""
        return pd.Series(self._all, self._names, name="correlations", copy=True)

    @property
    def redundancy(self) -> pd.DataFrame:
        """The share of each block's standardised variance that the other's variate explains."""
        x, y = self.x_loadings[self._data.x_rule.varies], self.y_loadings[self._data.y_rule.varies]
        shares = {"x": (x**2).mean(), "y": (y**2).mean()}
        return pd.DataFrame(shares).mul(self.correlations**2, axis=0)

    @property
    def yanai(self) -> float:
        """Yanai's generalised coefficient of determination: tr(P_x P_y) / √(rank x · rank y)."""
        return float(self._all @ self._all / np.sqrt(np.prod(self._ranks)))

    def wilks_test(self) -> pd.DataFrame:
        """Sequential tests, by Rao's F, that a correlation and all later ones are zero."""
        (q, p), roots = self._ranks, self._roots
        lines = [
            criteria(roots[k:], p - k, q - k, self._df - q)["Wilks"] for k in range(len(roots))
        ]
        return pd.DataFrame(lines, self._names, CRITERIA)

    def mv_test(self) -> pd.DataFrame:
        """Wilks, Pillai, Lawley–Hotelling and Roy, for no association at all."""
        return criteria_table(
            self._roots, self._ranks[1], self._ranks[0], self._df - self._ranks[0]
        )

    def plot(self, *, labels: int | None = None, ax: Axes | None = None) -> Axes:
        """Draw both blocks' correlations with the first x variates, and return the Axes."""
        across = self.y_loadings * self.correlations
        layers = [
            Layer("x", self.x_loadings.iloc[:, :2], canvas.BLUE, None, labels),
            Layer("y", across.iloc[:, :2], canvas.RED, None, labels),
        ]
        shares = zip(self._names[:2], self._all, self.redundancy["y"], strict=False)
        return draw_map(
            ax,
            layers,
            [f"{name} (r = {r:.2f}; {100 * share:.1f}% of y)" for name, r, share in shares],
        )

    @property
    def _roots(self) -> Array:
        return np.asarray(self._all**2 / np.maximum(1 - self._all**2, 1e-16))

    def _notes(self) -> list[str]:
        return [f"Aliased: {listing(self._aliased)}. The weights are those of least norm."] * bool(
            self._aliased
        )

    def _summary(self) -> Summary:
        tests = self.wilks_test().rename(columns={"value": "Wilks"})
        sections = {
            "Correlations and sequential tests": pd.concat(
                [self.correlations.rename("r"), tests], axis=1
            ),
            "Redundancy": self.redundancy,
            "Loadings of y": self.y_loadings.iloc[:20, :5],
            "Loadings of x": self.x_loadings.iloc[:20, :5],
        }
        facts = self._blocks.facts() | {"Yanai's GCD": f"{self.yanai:.4f}"}
        return Summary(
            "Canonical correlation analysis",
            facts,
            sections,
            [*self._blocks.study.notes, *self._notes()],
        )

    def _tables(self) -> dict[str, Any]:
        return (
            self._named("correlations", "redundancy")
            | {"wilks_test": self.wilks_test()}
            | super()._tables()
        )


class CanCorrModel(BlockModel):
    """What `cancorr()` returns."""

    def __init__(self, blocks: TwoBlocks, designs: list[Array | None]) -> None:
        super().__init__(blocks)
        self._designs = designs

    def fit(self) -> CanCorrResults:
        """Fit the model."""
        return CanCorrResults(self._blocks, self._designs)


def cancorr(
    formula: str,
    data: TableLike | None = None,
    *,
    x_design: str | MatrixLike | None = None,
    y_design: str | MatrixLike | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
) -> CanCorrModel:
    """Build a canonical correlation analysis.

    `Condition()` makes it partial, and a categorical side makes it a discriminant analysis.

    Args:
        formula: `"y1 + y2 ~ x1 + x2"`. A column design after a bar is `y_design`.
        data: A table or a path.
        x_design: Linear constraints on the x weights: a matrix whose columns span them, or text
            such as `"equal(x1, x2)"` or `"null(R)"`.
        y_design: The same for the y weights.
        missing: `"drop"` or `"raise"`.
        context: Names for the formula. The default is the caller's scope.
    """
    texts = " ".join(text for text in (formula, x_design, y_design) if isinstance(text, str))
    scope = Scope.capture(texts, context)
    blocks = read_blocks(formula, data, scope, missing, "cancorr()", bar=y_design is None)
    y_design = split_formula(formula).cols if y_design is None else y_design
    designs = [
        _design(x_design, blocks.x_axis, scope, "x_design"),
        _design(y_design, blocks.study.cols, scope, "y_design"),
    ]
    return CanCorrModel(blocks, designs)


def _design(given: Any, axis: Axis, scope: Scope, argument: str) -> Array | None:
    if not isinstance(given, str):
        return None if given is None else aligned_matrix(given, axis, argument)
    table = Table(pd.DataFrame(index=axis.full))
    terms = read_terms(given, vocabulary(table, scope))
    design = encode(terms, Namespace(table, Individuals(axis), scope)).design.explicit()
    if any(term.role != MODEL for term in design.terms):
        raise CPCAError(
            f"{argument} takes no Condition(). Use null() to keep the weights off a direction."
        )
    return np.asarray(design.matrix)
