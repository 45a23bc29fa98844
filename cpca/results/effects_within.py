"""Which effects a design has within each level of some variables, and the contrasts of each.

An effect is a term of the design, less those variables. Its contrasts are those among the marginal
means of its cells that the lower effects leave, as in emmeans' joint_tests().
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from cpca.errors import CPCAError, listing, show
from cpca.formula.designs.grid import Grid, Levels
from cpca.formula.expressions.expression import variable_names
from cpca.formula.text.terms import Factor
from cpca.inference.parametric.linear_estimates import coordinates_of
from cpca.linalg.arrays import Array, check_fits, dense
from cpca.linalg.basis import complement, extend, span
from cpca.linalg.groups import is_nested, membership, numbered
from cpca.linalg.tolerances import ALIASED, EXACT_FIT
from cpca.results.margins import Margins, cell_codes


class EffectWithin(NamedTuple):
    """The mean itself is the effect of no variable."""

    names: list[str]
    axes: list[Array]  # at each level: orthonormal, on G's basis or on the responses
    is_slope: bool = False
    lacks_cells: bool = False


def of_rows(margins: Margins, by: list[Levels]) -> list[EffectWithin]:
    """A numeric variable's effect is all that the model lets it do: a slope, or a curve."""
    grid = margins.study.grid
    side = margins.analysis.rows
    variables: dict[str, Levels] = {}
    terms = []
    for term in grid.encoder.terms.model:
        in_term = {one.name: one for factor in term for one in _read_by(grid, factor)}
        terms.append(list(in_term))
        variables = in_term | variables
    factors = [levels.name for levels in grid.factors.values()]
    places = {v: _spread_values(grid, v) for n, v in variables.items() if n not in factors}
    listed = _effects(terms, by, {n: v for n, v in variables.items() if n in factors})
    choices = [[*by, *(variables[name] for name in names)] for names, _ in listed]
    effects = []
    for (names, lower), lines in zip(listed, grid.designs(choices, places), strict=True):
        sizes = [len(places.get(variables[name], variables[name])) for name in names]
        lines = lines.reshape(math.prod(map(len, by)), *sizes, lines.shape[1])
        axes = []
        lacks_cells = False
        for cells in lines:
            its_axes, is_partial = _axes(cells, lower, lambda x: coordinates_of(side, x))
            axes.append(its_axes)
            lacks_cells |= is_partial
        effects.append(EffectWithin(names, axes, not set(names) <= set(factors), lacks_cells))
    return effects


def of_columns(margins: Margins, by: list[Levels]) -> list[EffectWithin]:
    size = len(margins.study.cols)
    check_fits(
        size * math.prod(map(len, by)),
        "A table of effects for each of these",
        "Test each response with response_tests().",
    )
    cols = margins.analysis.cols
    variables: dict[str, Levels] = {}
    terms = []
    if len(np.unique(cell_codes(by, size))) < size:  # or else each level is one response
        for term in (cols.terms[k] for k in cols.model):
            texts = sorted(term.factors, key=term.label.find)
            in_term = [_column_factor(margins, t, t in term.categorical, by) for t in texts]
            terms.append([levels.name for levels in in_term])
            variables = {levels.name: levels for levels in in_term} | variables
    effects = []
    for names, lower in _effects(terms, by, variables):
        chosen = [variables[name] for name in names]
        lines = margins.column_combinations([*by, *chosen])
        lines = np.eye(size) if lines is None else lines
        by_level = lines.reshape(-1, *map(len, chosen), size)
        effects.append(EffectWithin(names, [_axes(x, lower, np.asarray)[0] for x in by_level]))
    return effects


def _read_by(grid: Grid, factor: Factor) -> list[Levels]:
    """The variables that the means can vary. A matrix is none of those."""
    if factor in grid.factors:
        return [grid.factors[factor]]
    names = [name for name in variable_names(factor) if name in grid.names]
    if factor.kind == "lookup" and grid.values[factor].shape[1:] != (1,):
        names = []
    variables = [levels for name in names if (levels := grid.levels(name)) is not None]
    if not variables:
        raise CPCAError(
            f"Simple effects compare marginal means, and those cannot follow {show(factor.text)}. "
            "Give each of its columns a name in the table, or put it in Condition()."
        )
    return variables


def _spread_values(grid: Grid, levels: Levels) -> Array:
    """The places of enough of a number's values to show any curve that the design gives it."""
    codings = grid.encoder.codings
    width = sum(codings[f].width for f in grid.values if levels.name in variable_names(f))
    return np.unique(np.linspace(0, len(levels) - 1, 4 * width + 1).round().astype(int))


def _column_factor(margins: Margins, text: str, has_levels: bool, by: list[Levels]) -> Levels:
    known = margins.column_names
    names = [name for name in known if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]
    if text in known:
        names = [text]
    if len(names) == 1:
        levels = margins.variables(names)[0][0]
        is_held = levels.name in (one.name for one in by)
        is_whole = has_levels and (text == names[0] or text.startswith("C("))
        if is_held or is_whole or len(levels) == 2:
            return levels
    raise CPCAError(
        f"Within the levels of {listing(one.name for one in by)}, the other terms right of the bar "
        f"must be plain factors, and {show(text)} is not. Write its variable in C(), and test its "
        "trends with contrasts(coefficients='poly')."
    )


def _effects(
    terms: Iterable[list[str]], by: list[Levels], factors: Mapping[str, Levels]
) -> list[tuple[list[str], list[list[int]]]]:
    """Each effect's variables, and the places among them of each lower effect's."""
    held = {levels.name for levels in by}
    effects: dict[frozenset[str], list[str]] = {frozenset(): []}
    for term in terms:
        # A factor whose levels each lie within one of another's is compared within those.
        holders = [
            name
            for name, outer in factors.items()
            if any(_is_within(factors[inner], outer) for inner in term if inner in factors)
        ]
        names = [name for name in dict.fromkeys([*holders, *term]) if name not in held]
        effects.setdefault(frozenset(names), names)
    return [
        (names, [list(map(names.index, effects[lower])) for lower in effects if lower < effect])
        for effect, names in sorted(effects.items(), key=lambda item: len(item[0]))
    ]


def _is_within(inner: Levels, outer: Levels) -> bool:
    return len(inner) > len(outer) and is_nested(inner.codes, outer.codes)


def _axes(
    cells: Array, lower: list[list[int]], located: Callable[[Array], Array]
) -> tuple[Array, bool]:
    """From a line for each cell. Also whether some cells were left out as not estimable."""
    shape = cells.shape[:-1]
    lines = cells.reshape(-1, cells.shape[-1])
    exists = ~np.isnan(lines).any(axis=1)
    coordinates = located(_contrasts(lines, exists, shape, lower))
    is_partial = bool(np.isnan(coordinates).any())
    if is_partial:
        exists &= ~np.isnan(located(lines)).any(axis=1)
        coordinates = located(_contrasts(lines, exists, shape, lower))
    floors = np.full(len(coordinates), ALIASED * np.linalg.norm(coordinates, axis=1).max(initial=0))
    return extend(coordinates.T[:, :0], coordinates.T, floors)[0], is_partial


def _contrasts(
    lines: Array, exists: Array, shape: tuple[int, ...], lower: list[list[int]]
) -> Array:
    """Among the cells that exist."""
    lines = lines[exists]
    if not lower or not len(lines):
        return lines
    check_fits(len(lines) ** 2, "The cells of this effect", "Use fewer factors.")
    places = np.indices(shape).reshape(len(shape), -1)[:, exists]
    margins = [np.ones((len(lines), 1))]
    for axes in filter(None, lower):
        codes = np.ravel_multi_index(tuple(places[axes]), [shape[axis] for axis in axes])
        margins.append(dense(membership(numbered(codes))))
    # What all the cells share, such as a covariate's mean, then cancels exactly.
    lines = lines - lines[0]
    contrasts = complement(span(np.hstack(margins))).T @ lines
    return np.where(np.abs(contrasts) > EXACT_FIT * np.abs(lines).max(axis=0), contrasts, 0)
