"""The Error() terms of a row design, as the units that each row belongs to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cpca.engine.design import Design, Units, only_in_error
from cpca.errors import CPCAError, show, warn
from cpca.formula.designs.error_slopes import leaves_a_term, slope_values
from cpca.formula.designs.variables import Namespace, Variable
from cpca.formula.text.terms import Factor, Product, Terms
from cpca.linalg.arrays import Array, dense
from cpca.linalg.groups import crossed, is_constant_within, is_nested, of_groups


class _Stratum(NamedTuple):
    """The units of a product of factors, and any variables on which they each have a slope."""

    factors: Product
    slopes: Product = ()


@dataclass(frozen=True)
class UnitCoder:
    """Finds the units of new rows among those of the fit."""

    variables: Mapping[Factor, Variable]
    known: Mapping[_Stratum, Array]  # for each term, the levels that make each of its units
    slopes: Mapping[Factor, Array]  # a numeric variable's value at each of its levels
    levels: list[Array]  # each variable's codes in the fit

    def units(self, names: Namespace) -> list[Units]:
        try:
            levels = {factor: names.recode(factor, v) for factor, v in self.variables.items()}
            return [
                Units("", self._find(term, levels, names), 0, _slopes(term, self.slopes, levels))
                for term in self.known
            ]
        except CPCAError as error:
            raise CPCAError(
                f"This part is measured from the means of the fit's own Error() units. {error}"
            ) from None

    def _find(self, term: _Stratum, levels: Mapping[Factor, Array], names: Namespace) -> Array:
        wanted = pd.MultiIndex.from_arrays([levels[factor] for factor in term.factors])
        places = pd.MultiIndex.from_arrays(self.known[term].T).get_indexer(wanted)
        for row in np.flatnonzero(places < 0)[:1]:
            raise CPCAError(f"The row {show(names.axis.labels[row])} is in none of them.")
        return np.asarray(places)


def with_errors(design: Design, terms: Terms, names: Namespace) -> tuple[Design, UnitCoder]:
    if design.constraints is not None or design.bare:
        raise CPCAError(
            "Error() needs an intercept or ordinary terms beside it, and no equal() or null()."
        )
    variables = {}
    levels = {}
    for factor in terms.error_factors:
        variables[factor], levels[factor] = names.learn(factor, as_levels=True)
    by_term = {
        term: Units(_name(term), crossed(*(levels[factor] for factor in term)))
        for term in terms.errors
    }
    ordered, single_rows = _strata(by_term, names)
    slopes = {}
    for factor, variable in variables.items():
        values = slope_values(design, factor, variable, levels[factor], names.rows.counts)
        if values is not None:
            slopes[factor] = values
    strata = _with_slopes(design, ordered, by_term, slopes, levels)
    if any(units.label == single_rows for units in strata.values()):
        single_rows = ""
    used = {factor for term in strata for factor in (*term.factors, *term.slopes)}
    known = {
        term: np.column_stack([of_groups(levels[factor], units.codes) for factor in term.factors])
        for term, units in strata.items()
    }
    coder = UnitCoder({f: variables[f] for f in used}, known, slopes, list(levels.values()))
    design = replace(design, errors=tuple(strata.values()), single_rows=single_rows)
    unnamed = _factors_without_a_term(design, by_term, variables, levels)
    return replace(design, unnamed=unnamed), coder


def _name(term: Product) -> str:
    return ":".join(factor.text for factor in term)


def _slopes(
    term: _Stratum, values: Mapping[Factor, Array], levels: Mapping[Factor, Array]
) -> Array | None:
    if not term.slopes:
        return None
    return np.asarray(np.prod([values[factor][levels[factor]] for factor in term.slopes], axis=0))


def _with_slopes(
    design: Design,
    ordered: list[Product],
    by_term: Mapping[Product, Units],
    values: Mapping[Factor, Array],
    levels: Mapping[Factor, Array],
) -> dict[_Stratum, Units]:
    """The strata, in which a term with a numeric variable stands for the units' slopes on it.

    Its cells can differ by more than a slope, as whole plots at several doses do. So they keep a
    stratum too, if that matters to any test.
    """
    holders = {frozenset(term): by_term[term] for term in ordered}
    strata = {}
    for term in [*ordered, *(term for term in by_term if term not in ordered)]:
        numeric = tuple(factor for factor in term if factor in values)
        stratum = _Stratum(tuple(factor for factor in term if factor not in values), numeric)
        holder = holders.get(frozenset(stratum.factors))
        cells = by_term[term]
        if numeric and holder is not None and _has_slopes(holder, cells):
            strata[stratum] = Units(cells.name, holder.codes, 0, _slopes(stratum, values, levels))
            names = (f"C({f.text})" if f in numeric else f.text for f in term)
            cells = replace(cells, name=":".join(names))
        if term in ordered:
            strata[_Stratum(term)] = cells
    sloped = {term: units for term, units in strata.items() if term.slopes}
    if not sloped or leaves_a_term(design, list(sloped.values())):
        return strata
    replaced = [{*term.factors, *term.slopes} for term in sloped]
    return {t: units for t, units in strata.items() if t.slopes or set(t.factors) not in replaced}


def _has_slopes(holder: Units, cells: Units) -> bool:
    """Two cells in each unit are a slope already, and need no other treatment."""
    return bool(np.bincount(of_groups(holder.codes, cells.codes)).max() > 2)


def _factors_without_a_term(
    design: Design,
    by_term: Mapping[Product, Units],
    variables: Mapping[Factor, Variable],
    levels: Mapping[Factor, Array],
) -> tuple[Units, ...]:
    """In afex, y ~ group + Error(id/phase) tests phase too. In aov, and here, it does not.

    A factor that is surely meant so gets a warning. Those that may only number plots are returned.
    """
    doubtful = []
    for term, cells in by_term.items():
        holder = by_term.get(term[:-1])
        factor = term[-1]
        codes = levels[factor]
        if holder is None or (factor,) in by_term or len(term) > 2:
            continue
        # The levels of a repeated measure recur in the units. The names of plots do not.
        if cells.codes.max() + 1 < 2 * (codes.max() + 1) or is_nested(holder.codes, codes):
            continue
        if _has_term_in(design, cells, holder):
            continue
        has_replicates = cells.codes.max() + 1 < len(codes)
        is_crossed = sum(other[:-1] == term[:-1] for other in by_term) > 1
        if has_replicates and not is_crossed and _are_serial(variables[factor].coding.levels):
            doubtful.append(Units(factor.text, codes))
        else:
            warn(only_in_error(factor.text))
    return tuple(doubtful)


def _are_serial(labels: pd.Index | None) -> bool:
    """Whether they look like the numbers or letters of plots within a block."""
    return labels is not None and all(str(x).isdecimal() or len(str(x)) == 1 for x in labels)


def _has_term_in(design: Design, cells: Units, holder: Units) -> bool:
    for term in (term for term in design.terms if term.factors):
        values = dense(design.matrix[:, term.columns.start : term.columns.stop])
        if is_constant_within(values, cells.codes) and not is_constant_within(values, holder.codes):
            return True
    return False


def _strata(by_term: Mapping[Product, Units], names: Namespace) -> tuple[list[Product], str]:
    """The terms that make a stratum, each after those that hold it; and one that is the rows."""
    individuals = len(names.axis) if names.rows.counts is None else names.rows.counts.sum()
    strata: list[Product] = []
    single_rows = []
    for term, units in by_term.items():
        held = [is_nested(by_term[other].codes, units.codes) for other in strata]
        same = [
            by_term[other].label
            for other, is_held in zip(strata, held, strict=True)
            if is_held and is_nested(units.codes, by_term[other].codes)
        ]
        if units.codes.max() + 1 == individuals:
            single_rows.append(units.label)
        elif same or not units.codes.any():
            reason = f"the same units as {same[0]}" if same else "only one unit"
            warn(f"{units.label} has {reason}, so it has no effect.")
        else:
            strata.insert([*held, True].index(True), term)
    if single_rows and not strata:
        warn(f"Each unit of {single_rows[0]} is a single row, so it has no effect.")
    return strata, single_rows[0] if single_rows else ""
