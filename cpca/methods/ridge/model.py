"""The ridge model, checked and not yet fitted."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cpca.arguments import Centring, Monotone, Robust
from cpca.engine.iteration import MAX_ITER, TOL, Iteration
from cpca.engine.ridge import check_penalty
from cpca.engine.scaling import Scaling
from cpca.errors import CPCAError
from cpca.formula.designs.encoder import Encoded
from cpca.formula.intake.problems import measurement_problem
from cpca.formula.intake.request import Request
from cpca.formula.tables.containers import as_frame
from cpca.formula.text.random_terms import has_random_terms
from cpca.linalg.arrays import Array, check_in_memory, dense, ratio
from cpca.linalg.storage.choice import stored
from cpca.methods.multiblock.blocks import RowBlocks
from cpca.methods.multiblock.two_blocks import blocks_of
from cpca.methods.ridge.fit import RidgeFit, RidgeProblem
from cpca.methods.ridge.results import RidgeResults, ridge_facts
from cpca.report.summary import Summary
from cpca.results.model import Model


class RidgeModel(Model):
    """What `cpca(ridge=...)` returns."""

    def __init__(self, asked: RidgeProblem) -> None:
        super().__init__(asked.blocks.study, asked.problem)
        self._asked = asked

    def fit(  # type: ignore[override]
        self,
        n: int | None = None,
        *,
        robust: Robust | None = None,
        monotone: Monotone = False,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
    ) -> RidgeResults:
        """Fit the model, after choosing the penalty if that was `"cv"`.

        Args:
            n: Not offered here. For a fit of rank n, take `components(n)`.
            robust: Not offered here.
            monotone: Not offered here.
            max_iter: It has no effect, as nothing iterates.
            tol: Likewise.

        Returns:
            `RidgeResults`. Print their `summary()`, or take their `components()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("fish ~ alt + slo + oxy", datasets.load("doubs"), ridge="cv").fit()
        """
        if Iteration.of(n, False, robust, monotone, max_iter, tol) is not None:
            raise CPCAError("A ridge fit cannot be robust or monotone. Transform the responses.")
        return self._owning(RidgeResults(RidgeFit(self._asked)))

    def _summary(self) -> Summary:
        facts = ridge_facts(self._asked)
        return Summary("Ridge model, not yet fitted: call .fit()", facts, {}, self._study.notes)


def ridge_model(
    request: Request, center: Centring, scale: Scaling, col_metric: Any, ridge: Any
) -> RidgeModel:
    penalty = check_penalty(ridge)
    _check_options(request, center, col_metric)
    if request.data is not None:
        request = replace(request, data=as_frame(request.data, "data"))
        check_in_memory(request.data, "ridge=")
    blocks, sample, encoded = blocks_of(request, "A ridge fit", numeric_booleans=True)
    study, problem = measurement_problem(sample, center, scale, col_metric, encoded)
    conditions = blocks.blocks[0].conditions
    problem = replace(problem, G=conditions, Z=stored(dense(sample.values)))
    blocks = replace(blocks, study=replace(blocks.study, notes=study.notes))
    units = _penalised_units(blocks, encoded)
    return RidgeModel(RidgeProblem(blocks, problem, encoded.design, units, penalty))


def _check_options(request: Request, center: Centring, col_metric: Any) -> None:
    start = "A ridge fit takes no"
    if has_random_terms(request.formula):
        raise CPCAError(f"{start} random terms. To keep a subject's rows together, write Error().")
    if request.keeps_gaps:
        raise CPCAError(f"{start} responses with gaps. Leave out missing=, or fill the gaps first.")
    if request.weights.row_metric is not None:
        raise CPCAError(
            f"{start} row_metric, as cross-validation needs independent rows. For rows of unequal "
            "precision, pass weights=."
        )
    if center in (False, "rows"):
        raise CPCAError(f"A ridge fit always has an intercept, so leave out center={center!r}.")
    if isinstance(col_metric, str) and col_metric == "residual":
        raise CPCAError(f"{start} metric from its residuals. Pass scale=True in its place.")


def _penalised_units(blocks: RowBlocks, encoded: Encoded) -> Array:
    """A level's indicator is penalised as it is, and a number in its term at an SD of 1."""
    x = blocks.blocks[0]
    if x.source is not None:
        return np.full(x.values.shape[1], np.nan)
    design = encoded.design
    units = np.full(len(design.names), np.nan)
    masses = blocks.weights * blocks.counts
    for term in design.terms:
        if term.categorical and set(term.columns) <= set(x.columns):
            units[term.columns] = 1
    slopes = [c for t in design.terms if t.factors > t.categorical > set() for c in t.columns]
    if slopes:
        values = {
            f: v if v.ndim == 1 else _over_sd(dense(v), masses) for f, v in encoded.values.items()
        }
        scaled = encoded.encoder.build(values, len(masses)).matrix
        sizes = [
            np.linalg.norm(dense(matrix[:, slopes]), axis=0) for matrix in (design.matrix, scaled)
        ]
        units[slopes] = ratio(sizes[0], sizes[1], 1)
    return units[list(x.columns)]


def _over_sd(values: Array, masses: Array) -> Array:
    centred = values - np.average(values, 0, masses)
    return np.asarray(values * ratio(1, np.sqrt(np.average(centred**2, 0, masses)), 1))
