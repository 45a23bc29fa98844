"""Models: checked, and not yet fitted."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from cpca.arguments import Monotone, Robust
from cpca.engine.external import ExternalAnalysis
from cpca.engine.fit import fit
from cpca.engine.iteration import Iteration
from cpca.engine.problem import Problem
from cpca.formula.intake.study import Study
from cpca.report.caveats import announce
from cpca.report.describe import model_facts
from cpca.report.display import Shown
from cpca.report.summary import Summary
from cpca.results.results import Results
from cpca.results.spellings import OF_MODELS

Fitted = TypeVar("Fitted")


class BaseModel(Shown):
    """A checked model, ready to fit."""

    _spellings = OF_MODELS

    def __init__(self, study: Study, problem: Problem, impute: bool = False) -> None:
        self._study = study
        self._problem = problem
        self._impute = impute

    @property
    def formula(self) -> str:
        """The formula as given."""
        return self._study.formula

    def _analysed(self, iteration: Iteration | None = None) -> ExternalAnalysis:
        analysis = fit(replace(self._problem, iteration=iteration))
        announce(analysis)
        return analysis

    def _owning(self, results: Fitted) -> Fitted:
        """The results, which now know this as their `model`."""
        results._model = self  # type: ignore[attr-defined]
        return results

    def _summary(self) -> Summary:
        facts = model_facts(self._study, self._problem)
        return Summary("Model, not yet fitted: call .fit()", facts, {}, list(self._study.notes))


class Model(BaseModel):
    """What `cpca()` returns."""

    def fit(
        self,
        n: int | None = None,
        *,
        robust: Robust | None = None,
        monotone: Monotone = False,
        max_iter: int = 1000,
        tol: float = 1e-6,
    ) -> Results:
        """Fit the model. The arguments concern only imputed, robust and monotone fits.

        Args:
            n: How many residual components the working model has. The default is 2, or 0 for a
                fit that is only robust.
            robust: `"huber"` or `"bisquare"`, to weigh down rows that lie far from the fit.
            monotone: True gives each response its own monotone transformation, and `"common"`
                gives all the same one.
            max_iter: The most iterations to run.
            tol: Stop when no value or weight changes by more than this, relatively.

        Returns:
            The results. Print their `summary()`, or take their `components()`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex | trend(1)", datasets.load("growth")).fit()
        """
        iteration = Iteration.of(n, self._impute, robust, monotone, max_iter, tol)
        return self._owning(Results(self._study, self._analysed(iteration)))
