"""Compare two readings of a result, table by table.

A law may allow a table to change in a stated way, such as by a unit. It then passes a `match`,
which returns the new table's values as they should be compared with the expected ones.
"""

import re
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype


class Refused(str):
    """Stands for a table that the method declined to give."""


class Numbers(NamedTuple):
    """A table's numbers, under labels that are plain text and sorted."""

    index: tuple
    columns: tuple
    values: np.ndarray

    @property
    def turned(self):
        return Numbers(self.columns, self.index, self.values.T)

    def __str__(self):
        return str(pd.DataFrame(self.values, self.index, self.columns).iloc[:4, :6])


def as_numbers(table, rename=str):
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        return Numbers(("0",), ("0",), np.array([[table]], float))
    if table.to_numpy().dtype.kind not in "fiub":
        table = table.loc[:, [is_numeric_dtype(kind) for kind in table.dtypes]]
    index = [rename(plain(label)) for label in table.index]
    columns = [rename(plain(label)) for label in table.columns]
    # Repeated rows must only agree with their first.
    index, rows = np.unique(np.array(index, str), return_index=True)
    order = np.argsort(np.array(columns, str), kind="stable")
    values = table.to_numpy(float)[np.ix_(rows, order)]
    return Numbers(tuple(index.tolist()), tuple(sorted(columns)), values)


def plain(label):
    if isinstance(label, tuple):
        return " | ".join(map(plain, label))
    return _without_point(str(label))


@cache
def _without_point(text):
    return re.sub(r"(?<=\d)\.0(?!\d)", "", text)


def equal(actual, expected, tol):
    """Entry by entry: to `tol` of its column's size, or to rounding in a table of larger ones."""
    sizes = np.abs(np.where(np.isfinite(expected), expected, 0))
    slack = tol * sizes.max(axis=0, initial=0) + 1e-4 * tol * sizes.max(initial=0)
    both_missing = np.isnan(actual) & np.isnan(expected)
    with np.errstate(invalid="ignore"):
        return (np.abs(actual - expected) <= slack) | (actual == expected) | both_missing


def compare(actual, expected, *, skip="$^", rename=str, match=None, tol=1e-6, may_refuse=False):
    """Every expected table whose path does not match `skip`. `rename` applies to the labels."""
    faults = {}
    compared = 0
    for path, wanted in expected.items():
        if re.search(skip, path) or isinstance(wanted, Refused):
            continue
        given = actual.get(path, Refused("absent"))
        if isinstance(given, Refused):
            if not may_refuse:
                faults[path] = f"refused ({given})"
            continue
        compared += 1
        new = as_numbers(given, rename)
        old = as_numbers(wanted, rename)
        if (new.index, new.columns) != (old.index, old.columns):
            faults[path] = f"labels {new.index, new.columns}, not {old.index, old.columns}"
        elif not agree(new, old, match, tol):
            if not (is_rounding(new, actual, path) and is_rounding(old, expected, path)):
                faults[path] = f"\n{new}\nnot\n{old}"
    assert compared >= 3
    first = "\n".join(f"{path}: {fault}" for path, fault in list(faults.items())[:4])
    assert not faults, f"These tables differ: {list(faults)}\n{first}"


def agree(new, old, match, tol):
    values = new.values if match is None else match(new, old)
    return equal(values, old.values, tol).all()


def is_rounding(table, answers, path):
    """Whether a table is zero in theory, as C is where the column design leaves nothing."""
    size = np.sqrt(answers.get(".total_ss", 1.0))
    if re.search(r"regress|(components|solution).*means", path):
        size = 1.0
    return bool(np.all(np.abs(np.nan_to_num(table.values)) <= 1e-11 * size))


def rescaled(choices):
    """A `match` that multiplies each column by whichever of `choices(table)` suits it best.

    A choice is a number, or an array with a factor for each entry. Signs of columns are free.
    """

    def match(new, old):
        is_by_component = len(new.index) > 1 and all(re.fullmatch(r"PC\d+", x) for x in new.index)
        if len(new.columns) == 1 and is_by_component:
            return match(new.turned, old.turned).T
        if not new.values.size:
            return new.values
        scaled = [new.values * factor for factor in choices(new)]
        candidates = np.array([sign * values for values in scaled for sign in (1, -1)])
        errors = np.nansum(np.abs(candidates - old.values), axis=1)
        return candidates[np.argmin(errors, axis=0), :, np.arange(len(new.columns))].T

    return match


up_to_sign = rescaled(lambda table: [1])


def rescaled_entries(factors, free_signs=False):
    """A `match` for tables in which only some entries that name a variable have its units."""

    def match(new, old):
        candidates = np.array([new.values * factor for factor in by_labels(new, factors)])
        if free_signs and all(re.fullmatch(r"LV\d+", label) for label in new.columns):
            candidates *= np.sign(np.sum(np.sign(new.values * old.values), axis=0))
        best = np.argmin(np.nan_to_num(np.abs(candidates - old.values)), axis=0)
        return np.take_along_axis(candidates, best[None], axis=0)[0]

    return match


def by_labels(table, factors, powers=(-2, -1, 0, 1, 2)):
    """Each way to rescale the entries whose row or column label names a key of `factors`."""

    def along(labels):
        products = np.ones(len(labels))
        for place, label in enumerate(labels):
            for name in _names_in(label) & factors.keys():
                products[place] *= factors[name]
        return products

    down = along(table.index)[:, None]
    across = along(table.columns)
    return [down**i * across**j for i in powers for j in powers]


@cache
def _names_in(label):
    return set(re.findall(r"p\.\w-\w|\w+", label))
