"""The random terms of a row design, as each row's unit and columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cpca.engine.mixed.design import RandomTerm
from cpca.errors import CPCAError
from cpca.formula.designs.encoder import encode
from cpca.formula.designs.variables import Namespace
from cpca.formula.tables.labels import label_text
from cpca.formula.text.terms import Random
from cpca.linalg.arrays import dense
from cpca.linalg.basis import span
from cpca.linalg.groups import crossed, of_groups


class RandomEffects(NamedTuple):
    terms: tuple[RandomTerm, ...]
    units: dict[str, pd.Index]  # the labels of each grouping's units


def random_effects(written: tuple[Random, ...], names: Namespace) -> RandomEffects:
    terms: list[RandomTerm] = []
    units = {}
    for term in written:
        learned = [names.learn(factor, as_levels=True) for factor in term.grouping]
        codes = crossed(*(levels for _, levels in learned))
        by_factor = []
        for variable, levels in learned:
            assert variable.coding.levels is not None
            by_factor.append(variable.coding.levels[of_groups(levels, codes)])
        labels = by_factor[0]
        if len(by_factor) > 1:
            labels = pd.Index([":".join(map(label_text, x)) for x in zip(*by_factor, strict=True)])
        units[term.name] = labels
        design = encode(term.effects, names).design
        columns = dense(design.matrix)
        _check(term, len(labels), columns)
        for other in [t for t in terms if t.grouping == term.name]:
            _check_apart(other, term, columns)
        terms.append(RandomTerm.of(term.label, term.name, design.names, codes, columns))
    return RandomEffects(tuple(terms), units)


def _check(term: Random, count: int, columns: np.ndarray) -> None:
    if count == 1:
        raise CPCAError(f"{term.label} has only one {term.name}, and so no variance. Leave it out.")
    if count == len(columns):
        raise CPCAError(
            f"The data cannot identify {term.label}: each {term.name} has one row, so its variance "
            "cannot be told from the residual's. Leave that term out. Repeated measures that "
            "are columns, or that subject= makes columns, need none. For a mixed model of them, "
            "give each measurement a row, and leave out subject= and the column design."
        )
    centred = columns.copy()
    if np.ptp(columns[:, 0]) == 0:  # a large mean would hide the rest
        centred[:, 1:] -= columns[:, 1:].mean(axis=0)
    if span(centred).shape[1] < columns.shape[1]:
        raise CPCAError(
            f"The data cannot identify {term.label}: one of its columns is constant, or a "
            "combination of the others. Leave that one out."
        )


def _check_apart(earlier: RandomTerm, term: Random, columns: np.ndarray) -> None:
    if not np.ptp(earlier.columns) and _spans_one(columns):
        raise CPCAError(
            f"The data cannot identify {earlier.label} beside {term.label}, which holds the same "
            "intercept. For a number, write (1 | subject) + (0 + time | subject). The levels of a "
            "factor are always correlated, even under ||, so write (0 + factor | subject) alone; "
            "or for equal variances, (1 | subject/factor)."
        )


def _spans_one(columns: np.ndarray) -> bool:
    return bool(np.any(np.ptp(np.c_[columns, columns.sum(axis=1)], axis=0) == 0))
