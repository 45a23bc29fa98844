"""What the outer loop is asked to do, and what it did."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from cpca.engine.monotone import MonotoneScaler
from cpca.errors import CPCAError, check_choice, check_count, check_tolerance, warn
from cpca.linalg.arrays import Array

MAX_ITER = 1000
TOL = 1e-6


@dataclass(frozen=True)
class Iteration:
    """The arguments of `fit()`, for an imputed, robust or monotone analysis."""

    n: int | None
    robust: str | None
    monotone: str | None
    max_iter: int
    tol: float

    @classmethod
    def of(
        cls, n: Any, impute: bool, robust: Any, monotone: Any, max_iter: Any, tol: Any
    ) -> Iteration | None:
        check_choice("robust", robust, (None, "huber", "bisquare"))
        check_choice("monotone", monotone, (False, True, "common"))
        if not (impute or robust or monotone):
            if n is not None:
                raise CPCAError(
                    "fit(n) is for imputed, robust or monotone fits. For the components of an "
                    "ordinary fit, call .fit().components(n)."
                )
            if (max_iter, tol) != (MAX_ITER, TOL):
                warn("max_iter and tol act only on imputed, robust and monotone fits.")
            return None
        n = None if n is None else check_count("n", n, 0)
        scaling = {True: "each", False: None}.get(monotone, monotone)
        return cls(n, robust, scaling, check_count("max_iter", max_iter), check_tolerance(tol))


@dataclass(frozen=True)
class History:
    """The defaults describe an analysis that did not iterate."""

    steps: tuple[str, ...] = ()  # by name, for messages
    n: int = 0  # the residual components of the working model
    rounds: int = 0
    change: float = 0.0
    converged: bool = True
    imputed_cells: int = 0
    weights: Array | None = None
    scaler: MonotoneScaler | None = None

    def rescaled(self, responses: Array) -> Array:
        """New rows, under any monotone transformation."""
        return responses if self.scaler is None else self.scaler.apply(responses)
