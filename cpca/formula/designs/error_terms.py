"""The Error() terms of a row design, as the units that each row belongs to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cpca.engine.design import Design, Units
from cpca.errors import CPCAError, show, warn
from cpca.formula.designs.variables import Namespace, Variable
from cpca.formula.text.terms import Factor, Product, Terms
from cpca.linalg.arrays import Array
from cpca.linalg.groups import crossed, is_nested, of_groups


@dataclass(frozen=True)
class UnitCoder:
    """Finds the units of new rows among those of the fit."""

    variables: Mapping[Factor, Variable]
    known: Mapping[Product, Array]  # for each term, the levels that make each of its units
    levels: list[Array]  # each variable's codes in the fit

    def codes(self, names: Namespace) -> list[Array]:
        try:
            levels = {factor: names.recode(factor, v) for factor, v in self.variables.items()}
            return [self._find(term, levels, names) for term in self.known]
        except CPCAError as error:
            raise CPCAError(
                f"This part is measured from the means of the fit's own Error() units. {error}"
            ) from None

    def _find(self, term: Product, levels: Mapping[Factor, Array], names: Namespace) -> Array:
        wanted = pd.MultiIndex.from_arrays([levels[factor] for factor in term])
        places = pd.MultiIndex.from_arrays(self.known[term].T).get_indexer(wanted)
        for row in np.flatnonzero(places < 0)[:1]:
            raise CPCAError(f"The row {show(names.axis.labels[row])} is in none of them.")
        return np.asarray(places)


def with_errors(design: Design, terms: Terms, names: Namespace) -> tuple[Design, UnitCoder]:
    if design.constraints is not None or design.bare:
        raise CPCAError(
            "Error() needs an intercept or ordinary terms beside it, and no equal() or null()."
        )
    learned = {factor: names.learn(factor, as_levels=True) for factor in terms.error_factors}
    levels = {term: np.column_stack([learned[f][1] for f in term]) for term in terms.errors}
    by_term = {
        term: Units(":".join(factor.text for factor in term), crossed(*codes.T))
        for term, codes in levels.items()
    }
    strata, single_rows = _strata(by_term, names)
    _warn_of_slopes(design, [term for term in by_term if term not in strata], learned)
    coder = UnitCoder(
        {f: variable for f, (variable, _) in learned.items() if any(f in term for term in strata)},
        {term: of_groups(levels[term], by_term[term].codes) for term in strata},
        [codes for _, codes in learned.values()],
    )
    errors = tuple(by_term[term] for term in strata)
    return replace(design, errors=errors, single_rows=single_rows), coder


def _warn_of_slopes(
    design: Design, dropped: list[Product], learned: Mapping[Factor, tuple[Variable, Array]]
) -> None:
    """In aov, Error(subject/time) with a numeric time asks for each subject's own slope."""
    numeric = {name for term in design.terms for name in term.factors - term.categorical}
    for factor in dict.fromkeys(factor for term in dropped if len(term) > 1 for factor in term):
        if factor.text in numeric and learned[factor][1].max() > 1:
            warn(
                f"{factor.text!r} is a number in the model but a factor in Error(), so its terms "
                "are not tested against the units' own slopes. For that, use "
                f"permutation_test(equal_var=False), or subject= and '| {factor.text}'."
            )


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
