"""`scale(x, by=g)`: the groups, what is learned of each, and the same for new rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Groups, MatrixLike
from cpca.errors import CPCAError, explained, listing, show
from cpca.formula.tables.axis import axis_of
from cpca.formula.tables.containers import from_foreign, is_foreign, plain, plain_column
from cpca.formula.tables.holding import holding
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.numeric import floats, numeric_frame
from cpca.linalg.arrays import Array, Matrix
from cpca.linalg.group_scaling import GroupScaling
from cpca.linalg.storage.choice import stored


@dataclass(frozen=True)
class WithinGroups:
    groups: pd.MultiIndex
    scaling: GroupScaling

    @classmethod
    def of(
        cls,
        values: Matrix,
        by: Sequence[Any],
        counts: Array | None,
        names: pd.Index,
        is_active: Array | None = None,
    ) -> tuple[WithinGroups, Matrix]:
        """What is learned, and the values. Each row has a group, and a count that is not zero.

        Rows that are not active have no weight, and scale only a group that has no others.
        """
        codes, groups = _keys(by).factorize()
        counts = np.ones(len(codes)) if counts is None else counts
        if is_active is not None:
            counts = counts * (is_active | (np.bincount(codes, is_active) == 0)[codes])
        scaled, scaling = stored(values).scaled_within(codes, counts)
        is_seen = ~np.isnan(scaling.means)
        for code, column in np.argwhere(np.isnan(scaling.factors) & is_seen)[:1]:
            raise CPCAError(
                f"The column {show(names[column])} is constant in the group "
                f"{listing(groups[code])}, so scale(by=) cannot scale it there. Leave it out, or "
                "leave out that group."
            )
        return cls(groups, scaling), scaled

    def apply(self, values: Array, by: Sequence[Any]) -> Array:
        """A row without a group gets NaN."""
        keys = _keys(by)
        codes = self.groups.get_indexer(keys)
        lacking = _lacking(by)
        for row in np.flatnonzero((codes < 0) & ~lacking)[:1]:
            raise CPCAError(
                f"scale() has no mean and spread where by= is {listing(keys[row])}, since the fit "
                "had no such rows. Standardise them yourself, or fit with them."
            )
        return np.where(lacking[:, None], np.nan, self.scaling.apply(values, codes))


def scale(block: MatrixLike, by: Groups | None = None) -> MatrixLike:
    """Each column at mean 0 and standard deviation 1, within each group of rows.

    This returns a copy. Written in a formula, as in `"scale(Z, by=[subject, run]) ~ G"`, it makes
    no copy of large responses, and it remembers each group for new rows.

    Args:
        block: A table, a matrix or a vector.
        by: A vector, or several whose combinations are the groups. By default there is one.

    Returns:
        The standardised values, in the kind of container that was given.

    Examples:
        >>> from cpca import datasets, scale
        >>> growth = datasets.load("growth")
        >>> within = scale(growth.filter(like="distance"), by=growth["sex"])
    """
    block = from_foreign(block) if is_foreign(block) else plain(block)
    block = block if is_labelled(block) else holding(block).as_array(block)
    by = np.zeros(len(block)) if by is None else by
    return scale_by({}, None, block, by)


def scale_by(state: dict[str, Any], counts: Array | None, data: Any, by: Any) -> Any:
    """`state` is filled at the first call, where `counts` says how often each row occurred."""
    if not holding(data).is_dense:
        raise CPCAError(
            "On sparse or Dask input, scale(by=) needs a Dask array, and must be the whole left "
            "side of the formula, as in scale(Z, by=run)."
        )
    frame = pd.DataFrame(data)
    values = floats(numeric_frame(frame))
    vectors = _vectors(by, data)
    if "within" not in state:
        counts = np.ones(len(values)) if counts is None else counts
        used = (counts > 0) & ~_lacking(vectors)
        used_rows = [vector[used] for vector in vectors]
        state["within"] = WithinGroups.of(values[used], used_rows, counts[used], frame.columns)[0]
    scaled = state["within"].apply(values, vectors)
    if isinstance(data, pd.DataFrame):
        return type(data)(scaled, data.index, data.columns)
    return (
        pd.Series(scaled[:, 0], data.index, name=data.name)
        if is_labelled(data)
        else scaled.reshape(data.shape)
    )


def _vectors(by: Any, data: Any) -> list[Array]:
    if isinstance(by, pd.DataFrame):
        by = [column for _, column in by.items()]
    several = isinstance(by, list | tuple) and len(by) > 0 and all(map(np.ndim, by))
    vectors = []
    for vector in by if several else [by]:
        with explained("Cannot read by="):
            if np.ndim(vector) != 1:
                raise CPCAError(
                    "by= is a variable, or a list of them: by=[subject, run], unquoted."
                )
            if not is_labelled(data) and is_labelled(vector):
                vector = vector.array
            vectors.append(pd.Series(axis_of(data).entries(vector, "by=")))
    return [plain_column(vector).to_numpy(dtype=object) for vector in vectors]


def _keys(by: Sequence[Any]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([np.asarray(vector, dtype=object) for vector in by])


def _lacking(by: Sequence[Any]) -> Array:
    return np.any([pd.isna(np.asarray(vector, dtype=object)) for vector in by], axis=0)
