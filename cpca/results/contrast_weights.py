"""The weights of a family of contrasts, on the cells of the factors that are compared."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import reduce
from itertools import combinations, product
from typing import Any, get_args

import numpy as np
import pandas as pd

from cpca.arguments import ContrastKind, ContrastWeights, Interaction, NamedContrasts
from cpca.errors import CPCAError, check_choice, explained, listing, show, warn
from cpca.formula.designs.grid import Levels
from cpca.formula.designs.trend import trend
from cpca.formula.tables.labels import label_text
from cpca.linalg.arrays import Array, check_fits

_MOST_CELLS = 200
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")  # as in emmeans


@dataclass(frozen=True)
class Family:
    """`weights` is contrasts by cells. In both, the last factor varies fastest."""

    weights: Array
    cells: list[Any]
    labels: list[tuple[str, list[str]]]  # for each level of the table's index, its name and labels
    kinds: list[str]  # of each of those levels: a `ContrastKind`, or "given"


def family_of(
    factors: list[Levels],
    reference: Any,
    coefficients: NamedContrasts | None,
    interaction: Interaction | None,
) -> Family:
    if reference is not None and coefficients is not None:
        raise CPCAError("Give reference= or coefficients=, not both.")
    cells = _cell_labels(factors)
    if interaction is not None:
        if coefficients is not None:
            raise CPCAError(
                "Give interaction= or coefficients=, not both. A factor's own weights go in the "
                "list, as in interaction=['pairwise', {'bend': [1, -2, 1]}]."
            )
        return _products(factors, cells, _for_each(factors, interaction), reference)
    wanted: Any = "pairwise" if reference is None else "reference"
    if isinstance(coefficients, str):
        check_choice("As a name, coefficients", coefficients, ("poly",))
        if len(factors) > 1:
            raise CPCAError(
                "Polynomials follow the levels of one factor. Pass the others as by=, or for "
                "products of each factor's polynomials, give interaction='poly' instead."
            )
    if coefficients is not None:
        wanted = coefficients
    named = _named(factors[0].name, cells, wanted, reference)
    return Family(
        np.array(list(named.values())), cells, [("contrast", list(named))], [_kind(wanted)]
    )


def level_position(labels: Sequence[Any], wanted: Any, argument: str) -> int:
    for spelling in (lambda label: label, label_text):
        for k, label in enumerate(labels):
            if spelling(label) == spelling(wanted):
                return k
    raise CPCAError(f"{argument} names {show(wanted)}, but the levels are {listing(labels, 12)}.")


def pair_label(first: Any, second: Any) -> str:
    return f"{label_text(first)} - {label_text(second)}"


def _cell_labels(factors: list[Levels]) -> list[Any]:
    if math.prod(map(len, factors)) > _MOST_CELLS:
        names = listing(factor.name for factor in factors)
        raise CPCAError(f"{names} has over {_MOST_CELLS} levels to compare.")
    if len(factors) == 1:
        return list(factors[0].labels)
    return [" ".join(map(label_text, cell)) for cell in product(*(f.labels for f in factors))]


def _kind(wanted: Any) -> str:
    return wanted if isinstance(wanted, str) else "given"


def _named(name: str, labels: list[Any], wanted: Any, reference: Any) -> dict[str, Array]:
    if not isinstance(wanted, str):
        return _custom(labels, wanted)
    if len(labels) < 2:
        raise CPCAError("The factor has only one level, so there is nothing to compare.")
    return _polynomials(name, labels) if wanted == "poly" else _differences(labels, reference)


def _for_each(factors: list[Levels], interaction: Interaction) -> list[Any]:
    """What is wanted of each factor."""
    wanted: Any = [interaction] * len(factors) if isinstance(interaction, str) else interaction
    if not isinstance(wanted, list | tuple) or len(wanted) != len(factors):
        raise CPCAError(
            "interaction= names the contrasts of every factor, as interaction='pairwise' does, or "
            f"is a list with an entry for each of {listing(f.name for f in factors)}."
        )
    for one in wanted:
        if not isinstance(one, Mapping | pd.DataFrame):
            check_choice("interaction", one, get_args(ContrastKind))
    return list(wanted)


def _products(factors: list[Levels], cells: list[Any], wanted: list[Any], reference: Any) -> Family:
    kinds = list(map(_kind, wanted))
    with_reference = [f for f, kind in zip(factors, kinds, strict=True) if kind == "reference"]
    references = _references(with_reference, reference)
    named = [
        _named(factor.name, list(factor.labels), one, references.get(factor.name))
        for factor, one in zip(factors, wanted, strict=True)
    ]
    check_fits(math.prod(map(len, named)) * len(cells), "These contrasts", "Name fewer factors.")
    weights = reduce(np.kron, (np.array(list(one.values())) for one in named))
    labels = [(factor.name, list(one)) for factor, one in zip(factors, named, strict=True)]
    return Family(weights + 0.0, cells, labels, kinds)  # the sum turns -0 into 0


def _references(factors: list[Levels], reference: Any) -> dict[str, Any]:
    """The reference level of each of these factors."""
    names = [factor.name for factor in factors]
    if not factors:
        if reference is not None:
            raise CPCAError(
                "No factor of this interaction is compared with a reference. Write 'reference' at "
                "that factor's place in interaction=, or leave out reference=."
            )
        return {}
    given = dict(reference) if isinstance(reference, Mapping) else {names[0]: reference}
    if set(given) != set(names) or any(level is None for level in given.values()):
        example = ", ".join(f"{show(f.name)}: {show(f.labels[0])}" for f in factors)
        raise CPCAError(
            f"Name the reference level of {listing(names)}, as in reference={{{example}}}."
        )
    return given


def _differences(labels: list[Any], reference: Any) -> dict[str, Array]:
    unit = np.eye(len(labels))
    places = range(len(labels))
    pairs = list(combinations(places, 2))
    if reference is not None:
        base = level_position(labels, reference, "reference=")
        pairs = [(k, base) for k in places if k != base]
    return {pair_label(labels[a], labels[b]): unit[a] - unit[b] for a, b in pairs}


def _polynomials(name: str, labels: list[Any]) -> dict[str, Array]:
    positions = _positions(name, labels)
    degree = min(len(labels) - 1, len(_DEGREES))
    if _is_even(np.sort(positions)):
        ranks = np.argsort(np.argsort(positions))
        weights = _whole_polynomials(len(labels), degree)[:, ranks]
    else:
        weights = trend(degree, at=positions).to_numpy().T
    return dict(zip(_DEGREES, weights, strict=False))


def _positions(name: str, labels: list[Any]) -> Array:
    """Numbers and times stand at their values, and other levels at equal steps."""
    if all(isinstance(label, numbers.Real) and math.isfinite(label) for label in labels):
        return np.array(labels, float)
    if all(isinstance(label, date | timedelta) for label in labels):
        return np.array([(label - labels[0]).total_seconds() for label in labels])
    in_labels = [re.findall(r"(?:(?<!\w)-)?\d+(?:\.\d+)?", label_text(one)) for one in labels]
    if len(labels) > 2 and all(len(numerals) == 1 for numerals in in_labels):
        values = np.array(in_labels, float)[:, 0]
        if not _is_even(values) or values[1] < values[0]:
            warn(
                f"The polynomials take the levels of {show(name)} as equal steps upwards, in the "
                f"order {listing(labels, 8)}. If the numbers in them are the positions, make it a "
                "variable of numbers."
            )
    return np.arange(len(labels), dtype=float)


def _is_even(positions: Array) -> bool:
    steps = np.diff(positions)
    return bool(np.allclose(steps, steps[0], rtol=1e-9, atol=0))


def _whole_polynomials(size: int, degree: int) -> Array:
    """The smallest whole numbers, as in Fisher and Yates's tables, by Chebyshev's recurrence."""
    x = np.array(range(1 - size, size, 2), dtype=object)  # Python's integers stay exact
    polynomials = [x**0, x]
    for n in range(1, degree):
        before, last = polynomials[-2:]
        polynomials.append(((2 * n + 1) * x * last - n * (size**2 - n**2) * before) // (n + 1))
    return np.array([one // math.gcd(*one) for one in polynomials[1:]], float)


def _custom(labels: list[Any], coefficients: ContrastWeights) -> dict[str, Array]:
    if not isinstance(coefficients, Mapping | pd.DataFrame) or not len(coefficients):
        raise CPCAError("coefficients= must name its contrasts, as in {'ends': {'a': 1, 'c': -1}}.")
    contrasts = {}
    for name, given in coefficients.items():
        vector = np.zeros(len(labels))
        with explained(
            f"The contrast {show(name)} needs a number for each of {listing(labels, 12)}"
        ):
            if isinstance(given, Mapping | pd.Series):
                for label, weight in given.items():
                    vector[level_position(labels, label, f"The contrast {show(name)}")] = weight
            else:
                vector[:] = np.asarray(given, float).reshape(len(labels))
            if not np.asarray_chkfinite(vector).any():
                raise CPCAError(f"The coefficients of the contrast {show(name)} are all zero.")
        if abs(vector.sum()) > 1e-8 * np.abs(vector).sum():
            warn(f"The coefficients of {show(name)} do not sum to zero, so it is no contrast.")
        contrasts[str(name)] = vector
    return contrasts
