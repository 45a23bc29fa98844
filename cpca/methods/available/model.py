"""The model of responses with gaps, checked and not yet fitted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpca.arguments import Monotone, Robust
from cpca.engine.fit import analyse
from cpca.engine.iteration import MAX_ITER, TOL, Iteration
from cpca.engine.own_rows import analyse_own_rows, own_fits
from cpca.engine.problem import Problem
from cpca.errors import CPCAError
from cpca.formula.intake.study import Study
from cpca.linalg.metrics import Diagonal
from cpca.methods.available.results import AvailableResults
from cpca.report.caveats import announce
from cpca.results.model import Model

_MIXED = "give each measurement a row, and write a mixed model such as 'y ~ time + (1 | subject)'"


class AvailableModel(Model):
    """What `cpca(missing="available")` returns where the responses have gaps."""

    def fit(  # type: ignore[override]
        self,
        n: int | None = None,
        *,
        robust: Robust | None = None,
        monotone: Monotone = False,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
    ) -> AvailableResults:
        """Fit each response by least squares, on the rows where it was observed.

        Args:
            n: Not offered here. Choose the number in `components(n)`.
            robust: Not offered here.
            monotone: Not offered here.
            max_iter: It has no effect, as nothing iterates.
            tol: Likewise.

        Returns:
            `AvailableResults`. Print their `summary()`, or take their `components()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> growth = datasets.load("growth")
            >>> growth.iloc[0, -1] = None
            >>> cpca("distance ~ sex", growth, missing="available").fit().nobs
            27
        """
        if Iteration.of(n, False, robust, monotone, max_iter, tol) is not None:
            raise CPCAError(
                "A robust or monotone fit of responses with gaps needs missing='impute'."
            )
        problem = self._problem
        fits = own_fits(problem)
        if not fits.df_resid.all():
            raise CPCAError(
                f"Too few values of {problem.named(fits.df_resid <= 0)} were observed: the row "
                "design would fit them exactly. Leave out such responses, or use fewer terms."
            )
        analysis = analyse_own_rows(problem, fits, analyse)
        announce(analysis)
        return self._owning(AvailableResults(self._study, analysis, fits))


def available_model(study: Study, problem: Problem) -> Model:
    """Without any gap, it is the ordinary one."""
    if not np.isnan(problem.Z.column_sums(problem.repeats)).any():
        return Model(study, problem)
    _check_options(problem)
    return AvailableModel(study, replace(problem, has_gaps=True))


def _check_options(problem: Problem) -> None:
    start = "missing='available' fits each response on its own, so it takes no"
    if problem.G.errors:
        raise CPCAError(
            f"{start} Error(). Write (1 | {problem.G.errors[0].name}) in its place: a mixed model "
            "uses the available rows too, and has tests."
        )
    if problem.H.terms:
        raise CPCAError(
            f"{start} column design, and no centring of the rows. For repeated measures, {_MIXED}. "
            "Or pass missing='impute', which has no tests."
        )
    is_plain = isinstance(problem.L, Diagonal) and problem.L.weights is None
    if not is_plain or not isinstance(problem.K, Diagonal) or problem.G.constraints is not None:
        raise CPCAError(
            f"{start} col_metric, full row_metric, equal() or null(). To make the responses count "
            "equally, pass scale=True. Or pass missing='impute', which has no tests."
        )
    if not problem.G.terms:
        raise CPCAError(f"{start} empty row design. Pass center=True, or missing='impute'.")
