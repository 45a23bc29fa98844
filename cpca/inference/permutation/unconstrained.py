"""A Monte Carlo test of the components of a part that no design constrains (T&S, section 5).

The hypothesis for component k is that, beyond the earlier components, the responses' errors are
uncorrelated. Each cell of what those leave gets a random sign, which removes every correlation and
keeps each cell's size: so rows and responses may differ in variance. The result is projected as the
data were, and the statistic is its first component's share.

Taking out a component moves variance between the responses, and projecting would move it again. So
the responses are first given the variances that the projection turns into those observed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.internal import internal_analysis
from cpca.engine.limits import Offer, Trait, check_offered
from cpca.engine.projection import Choice, Projection, project
from cpca.engine.side import Side
from cpca.errors import CPCAError, warn
from cpca.inference.permutation.design import Grouping, PermutationDesign
from cpca.inference.permutation.outcome import Move, NoTest, Outcome, Scheme, judged
from cpca.inference.permutation.statistics.base import evaluated
from cpca.inference.permutation.statistics.first_share import FirstShare, Projector
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, check_fits, dense, ratio
from cpca.linalg.groups import numbered
from cpca.linalg.metrics import Diagonal
from cpca.linalg.tolerances import EXACT_FIT
from cpca.linalg.variances import variances_before

_HOPELESS = 0.25  # after such a p, the later components are not worth their time
_FIRST = 40  # components, beyond which few tests go; the vectors of all would be costly
_WHAT = "A test of unconstrained components"


def unconstrained_components(
    analysis: ExternalAnalysis, side: Side, design: PermutationDesign, choice: Choice
) -> list[tuple[float, Outcome]]:
    """Each component's sum of squares and test. `side` is the one that the design describes."""
    _check(analysis, side, design)
    part = Projection.chosen(analysis, choice)
    if any(space.oblique for space in part.cells[0]):
        raise CPCAError(f"{_WHAT} needs typ 1, 2 or 3.")
    test = _CellFlips(part, design)
    squares = test.squares
    outcomes: list[Outcome] = []
    for k, ss in enumerate(squares):
        later = len(squares) - k - 1
        f = ratio(ss * later, np.sum(squares[k + 1 :]))
        earlier_p = outcomes[-1].p if outcomes else 0.0
        if not later:
            outcomes.append(Outcome(NoTest("it is the last", is_skipped=True), f, 1.0))
        elif earlier_p > _HOPELESS:
            reason = f"an earlier p is over {_HOPELESS}"
            outcomes.append(Outcome(NoTest(reason, is_skipped=True), f, 1.0))
        else:
            outcome = test.of_component(k)
            outcomes.append(replace(outcome, f=f, p=max(outcome.p, earlier_p)))
    return list(zip(squares, outcomes, strict=True))


def _check(analysis: ExternalAnalysis, side: Side, design: PermutationDesign) -> None:
    for offer in (Offer.FLIPPING_CELLS, Offer.PERMUTING_A_SIDE):
        check_offered(offer, analysis.traits, _WHAT)
    if design.only_reorders:
        raise CPCAError(f"{_WHAT} flips signs, so it takes no series= or matrix of permutations.")
    if not design.equal_var:
        warn(f"{_WHAT} always allows unequal spread, so equal_var= has no effect.")
    if side is analysis.cols and design.blocks is not None:
        raise CPCAError(f"{_WHAT} takes strata= only of the rows. Pass side='rows'.")


class _CellFlips:
    """All is whitened on both sides, with a row for each individual."""

    def __init__(self, part: Projection, design: PermutationDesign) -> None:
        analysis = part.analysis
        rows = analysis.rows
        cols = analysis.cols
        space, across = part.cells[0]
        free = cols.rest(cols.fixed)
        self._analysis = analysis
        self._source = design.source
        self._weights, self._row_of = SideData(analysis, rows, across).individuals()
        self._part = part
        self._first = internal_analysis(part, _FIRST)
        self.squares = self._first.d**2
        if len(self.squares) == _FIRST:
            self.squares = part.leading(part.most_components)
        self._Y = self._white(cols.metric.whiten(project(analysis, space, free).matrix().T).T)
        column_axes = cols.metric.whiten(cols.vectors)
        self._on_rows = Projector.of(self._white(rows.vectors), space)
        self._on_cols = Projector.of(column_axes, across)
        self._on_free = Projector.of(column_axes, free)
        errors = [
            Grouping(numbered(units.codes[self._row_of]), f"whole {units.name}")
            for units in rows.design.errors
        ]
        of_individuals = design.of_rows(self._row_of)
        self._groups = of_individuals.signs_of_cells(len(self._row_of), errors, part.stratum)

    def of_component(self, k: int) -> Outcome:
        if k > len(self._first.d):
            self._first = internal_analysis(self._part, None)
        U = self._white(dense(self._first.u)[:, :k])
        V = self._analysis.cols.metric.whiten(self._first.v[:, :k])
        on_free = self._on_free.without(V)
        cells = on_free((self._Y - U @ (U.T @ self._Y)).T).T
        # The categories of one item share a sign, and must keep the sizes that make them add up.
        if Trait.ITEMS not in self._analysis.traits:
            cells = _with_own_variances(cells, on_free.vectors)
        share = self.squares[k] / np.cumsum(self.squares[::-1])[::-1][k]
        statistic = FirstShare(cells, self._on_rows.without(U), self._on_cols.without(V), share)
        variables = self._analysis.problem.variable_of_columns()
        draws = self._source.cell_flips(self._groups.codes, variables, stream=k)
        observed, permuted = evaluated(statistic, draws)
        shares = permuted[:, 0]
        move = Move(Scheme.CELL_SIGNS, f"by {self._groups.name}")
        later = len(self.squares) - k - 1
        null = later * ratio(shares, 1 - shares, np.inf)
        return replace(judged([move], draws, observed[0], shares), null=null)

    def _white(self, values: Array) -> Array:
        metric = self._analysis.rows.metric
        if isinstance(metric, Diagonal):
            if len(self._row_of) > len(values):
                cells = 2 * len(self._row_of) * (values.shape[1] + 4)
                check_fits(cells, "One row for each individual", "Use smaller freq_weights.")
            if np.array_equal(self._row_of, np.arange(len(values))) and np.all(self._weights == 1):
                return values
            return np.asarray(values[self._row_of] * np.sqrt(self._weights)[:, None])
        return dense(metric.whiten(values))


def _with_own_variances(cells: Array, removed: Array) -> Array:
    """The columns rescaled to variances ψ for which Q diag(ψ) Q has the observed diagonal."""
    observed = np.sum(cells**2, axis=0)
    before = variances_before(observed, removed, removed)
    is_left = np.sum(removed**2, axis=1) < 1 - EXACT_FIT
    return np.asarray(cells * np.sqrt(ratio(before, np.where(is_left, observed, 0), 0)))
