"""The mixed model, checked and not yet fitted."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Centring, Monotone, Robust
from cpca.engine.column_contrasts import contrasts_of
from cpca.engine.design import Design
from cpca.engine.external import ExternalAnalysis
from cpca.engine.mixed.design import MixedDesign
from cpca.engine.mixed.fit import batches, fit_mixed, unidentified
from cpca.engine.preprocessing import Preprocessed
from cpca.engine.problem import Problem
from cpca.engine.scaling import Scaling, divisors
from cpca.engine.side import Side
from cpca.errors import CPCAError, check_count, listing, warn
from cpca.formula.designs.random_effects import random_effects
from cpca.formula.intake.problems import measurement_problem
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.intake.study import Study
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.table import Table
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.metrics import Diagonal
from cpca.linalg.storage.choice import stored
from cpca.methods.mixed.labels import MixedLabeller
from cpca.methods.mixed.results import MixedResults
from cpca.methods.mixed.summary import design_caveats, fit_caveats, mixed_facts
from cpca.report.summary import Summary
from cpca.results.model import Model

_REFUSED = {
    "freq_weights": "a repeated row could be a new row of the same unit, or a new unit. Repeat the "
    "rows yourself",
    "row_metric": "the random terms are its model of how the rows depend on each other. For rows "
    "of unequal precision, pass weights=",
    "col_metric": "each response is fitted on its own, so no metric joins them. To make them count "
    "equally, pass scale=True",
}


class MixedModel(Model):
    """What `cpca()` returns for a formula with random terms, such as `(1 | subject)`."""

    def __init__(self, labels: MixedLabeller, Y: Array) -> None:
        super().__init__(labels.study, labels.analysis.problem)
        self._labels = labels
        self._Y = Y

    def fit(  # type: ignore[override]
        self,
        n: int | None = None,
        *,
        robust: Robust | None = None,
        monotone: Monotone = False,
        max_iter: int = 200,
        tol: float = 1e-9,
    ) -> MixedResults:
        """Estimate each response's variances by REML, and its coefficients given those.

        Args:
            n: Not offered for a mixed model. Choose the number in `components(n)`.
            robust: Not offered for a mixed model.
            monotone: Not offered for a mixed model.
            max_iter: The most steps that a response may take.
            tol: A response has converged once a step would lower its REML criterion by less.

        Returns:
            `MixedResults`. Print their `summary()`, or take their `components()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> visits = datasets.load("growth_long")
            >>> res = cpca("distance ~ sex * age + (1 + age | subject)", visits).fit()
        """
        if n is not None:
            raise CPCAError("A mixed model has no working components. Use fit().components(n).")
        if robust is not None or monotone is not False:
            raise CPCAError(
                "A mixed model has no robust or monotone fit, as its likelihood is that of normal "
                "responses. Transform the responses, or write Error() in place of the random terms."
            )
        if isinstance(tol, bool) or not isinstance(tol, int | float) or not tol > 0:
            raise CPCAError(f"tol must be a positive number, not {tol!r}.")
        fit = fit_mixed(self._labels.design, self._Y, check_count("max_iter", max_iter), tol)
        for message in design_caveats(self._labels) + fit_caveats(self._labels, fit):
            warn(message)
        return self._owning(MixedResults(self._labels, fit))

    def _summary(self) -> Summary:
        facts = mixed_facts(self._labels)
        return Summary("Mixed model, not yet fitted: call .fit()", facts, {}, self._study.notes)


def mixed_model(request: Request, center: Centring, scale: Scaling, col_metric: Any) -> MixedModel:
    _check_options(request, center, col_metric)
    # A row stays if it has any response, and each response then uses the rows where it was seen.
    keeps_gaps = "available" if request.missing == "drop" else request.missing
    sample = take_in(replace(request, missing=keeps_gaps, takes_random=True))
    study, problem = measurement_problem(sample, center)
    if problem.Z.kind == "dask":
        raise CPCAError(
            "A mixed model needs its responses in memory, since each has residuals of its own. "
            "Call .compute() on the Dask input, or on some of its columns."
        )
    if problem.G.constraints is not None or problem.H.constraints is not None:
        raise CPCAError("A mixed model takes no equal() or null(). Write the design's columns out.")
    weights = problem.K.diagonal
    if not weights.all():
        raise CPCAError("In a mixed model no weight may be 0. Leave those rows out with subset=.")
    weights = weights / weights.mean()
    Y = np.array(dense(problem.Z.array))
    units = np.ones(Y.shape[1])
    if scale:
        units = divisors(_standard_deviations(Y, weights), scale)
        Y /= units
    if not problem.H.bare:
        study, Y = _contrast_scores(study, problem, Y)
        units = np.ones(Y.shape[1])
    random = random_effects(sample.parsed.row_terms.random, sample.names)
    analysis = _of_design(problem, Y, study)
    rows = analysis.rows
    if not rows.basis.rank or not rows.outer_df:
        raise CPCAError(
            "A mixed model needs a fixed term, if only the intercept, and more rows than fixed "
            f"coefficients. There are {len(Y):,} rows and {rows.basis.rank:,} coefficients."
        )
    design = MixedDesign(rows.vectors, weights, random.terms)
    _check_identified(design)
    labels = MixedLabeller(study, analysis, design, random.units, units, scale)
    return MixedModel(labels, Y)


def _check_options(request: Request, center: Centring, col_metric: Any) -> None:
    weights = request.weights
    given = {"freq_weights": weights.freq_weights, "row_metric": weights.row_metric}
    for name, value in (given | {"col_metric": col_metric}).items():
        if value is not None:
            raise CPCAError(f"A mixed model takes no {name}=: {_REFUSED[name]}.")
    if isinstance(center, str):
        raise CPCAError(
            f"A mixed model takes no center={center!r}, as each response is fitted on its own. "
            "Subtract the rows' means from the responses first."
        )
    if request.missing == "impute":
        raise CPCAError(
            "A mixed model imputes nothing: each response uses the rows where it was observed. "
            "Leave out missing=."
        )


def _standard_deviations(Y: Array, weights: Array) -> Array:
    """Each of the rows where it was seen. A constant response keeps its size."""
    deviations = np.ones(Y.shape[1])
    for start in range(0, Y.shape[1], 1000):
        y = Y[:, start : start + 1000]
        is_seen = ~np.isnan(y)
        masses = weights @ is_seen
        means = ratio(weights @ np.nan_to_num(y), masses, 0)
        counts = is_seen.sum(axis=0)
        variances = ratio(
            weights @ np.nan_to_num(y - means) ** 2 * counts, masses * (counts - 1), 0
        )
        varies = variances > (1e-14 * means) ** 2
        deviations[start : start + 1000] = np.where(varies, np.sqrt(variances), 1)
    return deviations


def _contrast_scores(study: Study, problem: Problem, Y: Array) -> tuple[Study, Array]:
    """A score is missing where any response that it needs is."""
    cols = Side(problem.H, Diagonal(Y.shape[1]), "cols", Y.shape[1], False)
    contrasts = [contrast for term in cols.model for contrast in contrasts_of(cols, term)]
    if not contrasts:
        raise CPCAError("In a mixed model, the column design needs terms beside its Condition().")
    weights = np.column_stack([contrast.weights for contrast in contrasts])
    is_needed = np.abs(weights) > 1e-12 * np.abs(weights).max(axis=0)
    scores = np.where(np.isnan(Y) @ is_needed, np.nan, np.nan_to_num(Y) @ weights)
    names = pd.Index([contrast.name for contrast in contrasts])
    block = replace(study.blocks[0], cols=Axis(names, "responses"))
    note = f"The responses are the scores on the column design's contrasts: {listing(names)}."
    scored = replace(
        study,
        blocks=(block,),
        columns=Table(pd.DataFrame(index=names)),
        column_variables=(),
        scoped_column_variables={},
        notes=(*study.notes, note),
    )
    return scored, scores


def _of_design(problem: Problem, Y: Array, study: Study) -> ExternalAnalysis:
    """The fixed terms, which make the hypotheses. Its responses are never read."""
    size, width = Y.shape
    K = Diagonal(size)
    L = Diagonal(width)
    Z = stored(np.broadcast_to(0.0, Y.shape))
    plain = replace(problem, Z=Z, H=Design.empty(width), K=K, L=L, names=study.cols.labels)
    return ExternalAnalysis.of(plain, Preprocessed(Z, None, K, L, size - 1), L)


def _check_identified(design: MixedDesign) -> None:
    any_response = np.sin(np.arange(len(design.X)) ** 2.0)[:, None]
    is_lost = unidentified(next(batches(design, any_response)))[0]
    for k, i, _ in [entry for entry, lost in zip(design.entries, is_lost, strict=True) if lost][:1]:
        term = design.terms[k]
        remedy = "Leave it out, or take its grouping out of the fixed terms"
        if term.names[i] != "Intercept":
            remedy = (
                f"A slope on {term.names[i]!r} must vary within each {term.grouping}, and needs "
                "more rows in one than it has random effects. Leave that slope out"
            )
        raise CPCAError(
            f"The data cannot identify {term.label}: its variance cannot be told from that of the "
            f"residual and of the other terms. {remedy}."
        )
