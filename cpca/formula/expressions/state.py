"""The state of transforms such as `scale()` and `poly()`: one for each call in an expression.

A transform learns from the individuals that are analysed, so a row counts as often as it occurred.
The usual transforms learn from the counts directly. Any other is shown the rows repeated.
"""

from __future__ import annotations

import copy
import inspect
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from formulaic.transforms import TRANSFORMS

from cpca.errors import CPCAError
from cpca.formula.expressions.surface import is_surface, surface
from cpca.formula.expressions.values import Unlabelled, take
from cpca.formula.expressions.within_groups import scale_by
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.numeric import floats
from cpca.linalg.arrays import MAX_COLUMNS, Array, check_fits, dense, is_constant, ratio

State: TypeAlias = dict[tuple[int, int], dict[str, Any]]  # by a call's place, and its turn there


def learns_levels(function: Any) -> Any:
    """Mark a function that keeps the categories that it saw in its argument `_state`."""
    function.__is_stateful_transform__ = function.ignores_counts = True
    return function


def takes_counts(function: Any) -> Any:
    """Mark a function that fills `_state` itself, and is told in `_counts` how often rows occur."""
    function.__is_stateful_transform__ = function.takes_counts = True
    return function


def is_stateful(function: Any) -> bool:
    return getattr(function, "__is_stateful_transform__", False) is True


class Calls:
    """Watches one run of an expression, and hands each stateful call the state that is its own."""

    def __init__(self, state: State, occurrences: Callable[[Any], Array | None]) -> None:
        """`occurrences(data)` says how often each row of an argument counts; None is once."""
        self.state = state
        self._occurrences = occurrences
        self.functions: list[Any] = []
        self._turns: Counter[int] = Counter()  # a call within a loop is made many times

    @classmethod
    def replaying(cls, state: State) -> Calls:
        return cls(copy.deepcopy(state), lambda data: None)

    def __call__(self, place: int, function: Any) -> Any:
        self.functions.append(function)
        if not is_stateful(function):
            return function
        self._turns[place] += 1
        return partial(self._call, function, self.state.setdefault((place, self._turns[place]), {}))

    def _call(self, function: Any, state: Any, data: Any, *others: Any, **options: Any) -> Any:
        if isinstance(data, dict):  # the columns of a spline
            call = partial(self._call, function)
            columns = {k: call(state.setdefault(k, {}), data[k], *others, **options) for k in data}
            return Unlabelled(np.column_stack(list(columns.values())), columns=list(columns))
        if "by" in options:
            if function is not TRANSFORMS["scale"] or others or len(options) > 1:
                raise CPCAError("by= goes with scale(), and with no other argument of that.")
            return scale_by(state, None if state else self._occurrences(data), data, options["by"])
        counts = None if state else self._occurrences(data)
        if hasattr(function, "takes_counts"):
            return function(data, *others, **options, _state=state, _counts=counts)
        if function is TRANSFORMS["poly"] and is_surface(data, others):
            return surface([data, *others], state, counts, partial(_polynomials, counts), **options)
        if not state:
            _check_width(function, data, others, options)
            _learn(function, state, counts, data, others, options)
        return function(data, *others, **options, _state=state)


def _polynomials(counts: Array | None, state: dict[str, Any], x: Array, degree: int) -> Any:
    """Of one variable of a surface."""
    if not state:
        _learn(TRANSFORMS["poly"], state, counts, x, (degree,), {})
    return TRANSFORMS["poly"](x, degree, _state=state)


def _check_width(function: Any, data: Any, others: Any, options: Any) -> None:
    """Refuse a spline or a polynomial that is too large, before any of it is built."""
    name = next((n for n in ("bs", "cr", "cs", "cc", "poly") if TRANSFORMS.get(n) is function), "")
    if not name:
        return
    given = inspect.signature(function).bind_partial(data, *others, **options).arguments
    knots = 0 if given.get("knots") is None else np.size(given["knots"])
    width = max(given.get("df") or 0, knots + given.get("degree", 0))
    if width > MAX_COLUMNS:
        raise CPCAError(
            f"{name}() would make {width:,} columns, and the limit is {MAX_COLUMNS:,} columns. "
            "Ask for fewer."
        )
    check_fits(width * np.size(data), f"{name}() with {width:,} columns", "Ask for fewer.")


def _learn(
    function: Any, state: dict[str, Any], counts: Array | None, data: Any, others: Any, options: Any
) -> None:
    """Fill the state, unless the function can as well do that by itself."""
    learner = _LEARNERS.get(function)
    if learner is _moments or (learner and counts is not None):
        given = inspect.signature(function).bind(data, *others, **options)
        given.apply_defaults()
        values = floats(data) if is_labelled(data) else dense(data)
        state.update(
            learner(values, np.ones(len(values)) if counts is None else counts, given.arguments)
        )
    elif counts is not None:
        # The knots of a cubic spline depend only on which values occur.
        is_spline = function in (TRANSFORMS["cr"], TRANSFORMS["cc"]) and len(others) < 5
        if hasattr(function, "ignores_counts") or (is_spline and "constraints" not in options):
            counts = np.minimum(counts, 1)
        function(take(data, repeated_rows(counts)), *others, **options, _state=state)


def repeated_rows(counts: Array) -> Array:
    what = "One row for each counted individual, which an expression of the formula needs,"
    check_fits(16 * counts.sum(), what, "Compute that variable beforehand.")
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def _moments(x: Array, counts: Array, given: Mapping[str, Any]) -> dict[str, Any]:
    """For center(), scale() and standardize(). A gap that will be imputed does not count."""
    centre = given.get("center", True)
    spread = given.get("scale", given.get("rescale", False))
    weights = np.where(np.isnan(x), 0, counts.reshape(-1, *[1] * (x.ndim - 1)))
    x = np.where(weights > 0, x, 0)
    total = weights.sum(axis=0)
    if centre is True:
        centre = ratio(np.sum(weights * x, axis=0), total)
        centre = centre + ratio(np.sum(weights * (x - centre), axis=0), total)  # its rounding
    centre = None if centre is False else np.array(centre)
    if spread is True:
        origin = 0 if centre is None else centre
        squares = np.sum(weights * (x - origin) ** 2, axis=0)
        if np.any(is_constant(np.asarray(origin), squares, total) & (total > 0)):
            raise ValueError("a constant variable cannot be scaled")
        spread = np.sqrt(ratio(squares, total - given["ddof"]))
    return {"center": centre, "scale": None if spread is False else np.array(spread)}


def _recurrence(x: Array, counts: Array, given: Mapping[str, Any]) -> dict[str, Any]:
    """For poly(): the three-term recurrence of the polynomials that the counts make orthogonal."""
    used = ~np.isnan(x) & (counts > 0)
    x = x[used]
    counts = counts[used]
    centres: dict[int, float] = {}
    squares: dict[int, float] = {}
    before = np.zeros(len(x))
    now = np.ones(len(x))
    for k in range(given["degree"] + 1):
        squares[k] = counts @ now**2
        centres[k] = counts @ (x * now**2) / squares[k]
        before, now = now, (x - centres[k]) * now - squares[k] / squares.get(k - 1, 1) * before
    return {"alpha": centres, "norms2": squares}


def _knots(x: Array, counts: Array, given: Mapping[str, Any]) -> dict[str, Any]:
    """For bs(): formulaic's own state, with the inner knots at quantiles of the individuals."""
    used = ~np.isnan(x) & (counts > 0)
    state = dict[str, Any]()
    TRANSFORMS["bs"](
        x[used], **{k: v for k, v in given.items() if k not in ("x", "_state")}, _state=state
    )
    if given["df"]:
        if str(getattr(given["extrapolation"], "value", given["extrapolation"])) != "extend":
            used &= (x >= state["lower_bound"]) & (x <= state["upper_bound"])
        order = np.argsort(x[used])
        values = x[used][order]
        reached = np.cumsum(counts[used][order])
        inner = slice(given["degree"] + 1, -given["degree"] - 1)
        places = np.linspace(0, reached[-1] - 1, len(state["knots"][inner]) + 2)[1:-1]
        low, high = (
            values[np.searchsorted(reached, f(places), "right")] for f in (np.floor, np.ceil)
        )
        state["knots"][inner] = low + (high - low) * (places % 1)
    return state


_LEARNERS: dict[Any, Any] = {
    **{TRANSFORMS[name]: _moments for name in ("center", "scale", "standardize")},
    TRANSFORMS["poly"]: _recurrence,
    TRANSFORMS["bs"]: _knots,
}
