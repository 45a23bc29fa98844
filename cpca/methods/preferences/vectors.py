"""The mean and group vectors: their bootstrap, and their comparison (T&S, section 4.1)."""

from __future__ import annotations

from itertools import combinations
from typing import get_args

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from cpca.arguments import Adjustment
from cpca.engine.design_weights import estimable_rows, widest_columns
from cpca.engine.internal import GSVD
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.inference.adjustment import adjusted
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.tolerances import ROUNDING
from cpca.results.bootstrap import Bootstrap
from cpca.results.components import Components
from cpca.results.means import pair_label

_MOST_GROUPS = 30


class Vectors:
    """U D of the mean judgements, and then of each group's, in any fit of the same model."""

    def __init__(self, gsvd: GSVD, groups: pd.Series) -> None:
        """`groups` holds the first row of each."""
        self.labels = groups.index
        self.rows = groups.to_numpy()
        self._design = dense(gsvd.analysis.rows.design.matrix[self.rows])

    def __call__(self, gsvd: GSVD) -> Array:
        rows = gsvd.analysis.rows
        inner = gsvd.analysis.data.inner @ gsvd.v
        basis = rows.basis.rows_for(self._design)
        groups = basis @ gsvd.part.cells[0].rows.inner(inner)
        groups[~estimable_rows(rows.basis, self._design, basis)] = np.nan  # it was not drawn
        return np.vstack([inner[0] / rows.basis.root_weight, groups])


class Solution(Components):
    """The components of a vector model, whose bootstrap has its stimuli and vectors too."""

    _further_rows: Vectors

    def _axis_name(self, number: int) -> str:
        return f"Dimension {number}"

    def _resampled(self, stacks: dict[str, Array]) -> dict[str, pd.DataFrame]:
        further = stacks.pop("further")
        cols = self._gsvd.analysis.cols
        tables = super()._resampled(stacks)
        columns, fold = widest_columns(cols)
        estimates = self._further_rows(self._gsvd) / self._gsvd.d @ self._rotation.left * self._d
        stimuli = [cols.design.names[c] for c in columns]
        for name, stack, values, labels in (
            (
                "stimulus_coordinates",
                fold @ stacks["h_weights"],
                fold @ self.h_weights.to_numpy(),
                stimuli,
            ),
            ("mean_vector", further[:, :1], estimates[:1], ["mean"]),
            ("group_vectors", further[:, 1:], estimates[1:], self._further_rows.labels),
        ):
            stacks[name] = stack
            tables[name] = pd.DataFrame(values, labels, self._names)
        return tables


def solution_of(components: Components, groups: pd.Series) -> Solution:
    solution = Solution(components._labels, components._gsvd, components._part_name)
    solution._further_rows = Vectors(components._gsvd, groups)
    return solution


def compare_groups(solution: Solution, boot: Bootstrap, adjust: Adjustment) -> pd.DataFrame:
    """Hotelling's T² for each pair, in the bootstrap's covariance of their difference.

    As in Welch's test, that covariance has about as many df as the smaller group, and the bootstrap
    gives it the divisor n and not n - 1. Both are allowed for.
    """
    check_choice("adjust", adjust, get_args(Adjustment))
    if getattr(getattr(boot, "_source", None), "_gsvd", None) is not solution._gsvd:
        raise CPCAError("Pass what solution.bootstrap() of these same results returned.")
    vectors = boot["group_vectors"]
    labels = solution._further_rows.labels
    if not 1 < len(labels) <= _MOST_GROUPS:
        raise CPCAError(
            f"The row design makes {len(labels):,} groups, and 2 to {_MOST_GROUPS} can be compared."
        )
    if len(vectors.replicates) <= 10 * len(solution):
        raise CPCAError(f"Comparing groups needs over {10 * len(solution)} bootstrap samples.")
    rows = solution._gsvd.analysis.rows
    repeats = solution._gsvd.analysis.problem.repeats
    free = 1 - np.sum(rows.vectors**2, axis=1)
    size = len(solution)
    table = {}
    estimate = vectors.estimate.to_numpy()
    stack = vectors.replicates
    for a, b in combinations(range(len(labels)), 2):
        first, second = rows.vectors[solution._further_rows.rows[[a, b]]]
        squares = (rows.vectors @ (first - second)) ** 2  # of each subject's weight in it
        total = repeats @ squares
        difference = estimate[a] - estimate[b]
        df = ratio(total**2, repeats @ (squares**2 / np.maximum(free, ROUNDING)))
        drawn = stack[:, a] - stack[:, b]
        drawn = drawn[np.isfinite(drawn).all(axis=1)]
        f = np.nan
        if df > size - 1 + 1e-6 and len(drawn) > 10 * size:
            cov = np.atleast_2d(np.cov(drawn.T)) * total / (repeats @ (squares * free))
            f = difference @ np.linalg.pinv(cov, hermitian=True) @ difference
            f *= (df - size + 1) / (df * size)
        df_den = df - size + 1 if np.isfinite(f) else np.nan
        table[pair_label(labels[a], labels[b])] = [
            *difference,
            f,
            size,
            df_den,
            fdtrc(size, df_den, f),
        ]
    columns = [*vectors.estimate.columns, "F", "df_num", "df_den", "PR(>F)"]
    frame = pd.DataFrame.from_dict(table, "index", columns=columns).rename_axis("contrast")
    if frame["F"].isna().any():
        warn(
            f"There is no test of {listing(frame.index[frame['F'].isna()])}: a group is too small, "
            "or too few bootstrap samples drew it."
        )
    return frame.assign(p_adj=adjusted(frame["PR(>F)"].to_numpy(), adjust))
