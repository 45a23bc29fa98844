"""Row and column labels: as text, and matched between two inputs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, explained, listing, warn
from cpca.linalg.arrays import Array


def is_labelled(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def is_default(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1


def same_labels(labels: pd.Index, target: pd.Index) -> bool:
    """Whether `labels` are the target's, in any order."""
    if len(labels) != len(target) or labels.nlevels != target.nlevels:
        return False
    return labels.equals(target) or (labels.is_unique and bool(labels.isin(target).all()))


def matching(labels: pd.Index, target: pd.Index, what: str, side: str) -> Array | None:
    """Where each target label sits in `labels`; None when they are already in step."""
    if labels.equals(target):
        return None
    if not (labels.is_unique and target.is_unique):
        repeated = labels[labels.duplicated()] if target.is_unique else target[target.duplicated()]
        raise CPCAError(
            f"Cannot match {what} to the {side} by label: the indexes differ, and "
            f"{listing(repeated.unique())} is repeated. Give both the same index."
        )
    if side == "rows" and len(labels) == len(target):
        if counts_from_one(labels) and counts_from_zero(target):
            warn_of_counting(what, "the data")
            return None
        if counts_from_zero(labels) and counts_from_one(target):
            warn_of_counting("the data", what)
            return None
    labels = labels.to_flat_index()
    target = target.to_flat_index()
    order = labels.get_indexer(target)
    absent = target[order < 0]
    extra = labels[target.get_indexer(labels) < 0]
    if absent.tolist() + extra.tolist() in ([0, len(labels)], [len(labels), 0]):
        raise _counted_differently(what, side, is_one_based=absent[0] == 0)
    if len(absent) or len(extra):
        problems = [f"lacks {listing(absent)}"] if len(absent) else []
        problems += [f"has {listing(extra)}, which the {side} lack"] if len(extra) else []
        raise CPCAError(
            f"The labels of {what} do not match the {side}: it {' and '.join(problems)}. "
            "Give both the same labels. If a column holds them, make it the index with set_index()."
        )
    return np.asarray(order)


def _counted_differently(what: str, side: str, is_one_based: bool) -> CPCAError:
    one, zero = (what, f"the {side}") if is_one_based else (f"the {side}", what)
    return CPCAError(
        f"The labels of {what} do not match the {side}: those of {one} count from 1, as in a "
        f"file from R, and those of {zero} from 0, as pandas does by default. If row 1 of the one "
        "is row 0 of the other, relabel the table that counts from 0, before you drop or sort any "
        "rows: table.index += 1."
    )


def counts_from_one(index: pd.Index) -> bool:
    return index.dtype.kind == "i" and bool(index.equals(pd.RangeIndex(1, len(index) + 1)))


def counts_from_zero(index: pd.Index) -> bool:
    return index.dtype.kind == "i" and bool(index.equals(pd.RangeIndex(len(index))))


def warn_of_counting(from_one: str, from_zero: str) -> None:
    warn(
        f"The rows of {from_one} are numbered from 1, as in a file from R, and those of "
        f"{from_zero} from 0, so they were matched in order. If that is right, relabel the table "
        "that counts from 0 to go without this warning: table.index += 1."
    )


def label_text(label: Any) -> str:
    return ":".join(str(p) for p in label if p != "") if isinstance(label, tuple) else str(label)


def keys(labels: pd.Index) -> pd.Index:
    """Labels as text, without the leading zeros that a file's column of IDs may have lost."""
    texts = pd.Index([label_text(label) for label in labels], dtype=str)
    short = texts.str.replace(r"^0+(?=\d+$)", "", regex=True)
    return short if short.is_unique else texts


def as_index(labels: Any) -> pd.Index:
    if isinstance(labels, pd.DataFrame):
        return labels.columns
    if isinstance(labels, pd.Index):
        return labels
    with explained("The labels must be a list"):
        return pd.Index(labels if isinstance(labels, range) else list(labels))
