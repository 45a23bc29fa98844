"""Functions of a block of responses. Each keeps the labels, and a missing value stays missing."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.arguments import MatrixLike
from cpca.errors import CPCAError, explained, listing, show
from cpca.formula.expressions.reach import row_by_row
from cpca.formula.expressions.state import learns_levels, takes_counts
from cpca.formula.tables.containers import from_foreign, is_foreign, plain, plain_column
from cpca.formula.tables.holding import holding, in_memory, is_dask_table
from cpca.formula.tables.labels import label_text
from cpca.formula.tables.numeric import (
    floats,
    holds_numbers,
    is_sparse_frame,
    numeric_frame,
    sparse_frame,
    widened,
)
from cpca.linalg.arrays import Array, ratio, scale_rows

OF_ABUNDANCES = ("hellinger", "relative", "wisconsin", "chord", "clr")


@row_by_row
def hellinger(block: MatrixLike) -> MatrixLike:
    """The square roots of each row's proportions, which suit abundances with many zeros.

    Write it on the left of a formula, as in `hellinger(species) ~ x`. A row of zeros stays zero.

    Args:
        block: Counts or abundances, with a row for each sample.

    Returns:
        The transformed values, in the kind of container that was given.

    Examples:
        >>> from cpca import hellinger
        >>> hellinger([[9, 16]]).round(2).tolist()
        [[0.6, 0.8]]

    References:
        Legendre and Gallagher (2001), Oecologia 129, 271-280.
    """
    return _normalised(_checked(block, "hellinger()", "negative") ** 0.5)


@row_by_row
def relative(block: MatrixLike) -> MatrixLike:
    """Each row divided by its total, as by vegan's `decostand(x, "total")`.

    Args:
        block: Abundances that are not negative, with a column for each response.

    Returns:
        The proportions, with the same labels. Sparse and Dask input stay so. A row of zeros stays
        zero, and a row with a missing value has no total, so it is missing as a whole.

    Examples:
        >>> from cpca import relative
        >>> relative([[1, 3], [0, 0]]).tolist()
        [[0.25, 0.75], [0.0, 0.0]]
    """
    return _proportions(_checked(block, "relative()", "negative"))


def wisconsin(block: MatrixLike) -> MatrixLike:
    """Each column divided by its maximum, and then each row by its total, as in vegan.

    This is the double standardisation of Bray and Curtis (1957). In a formula it takes the maxima
    from the analysed rows, and remembers them for new ones.

    Args:
        block: Abundances that are not negative, with a column for each response.

    Returns:
        The standardised values, with the same labels. Sparse and Dask input stay so. A row or a
        column of zeros stays zero. A row with a missing value is missing as a whole, and gives no
        maximum.

    Examples:
        >>> from cpca import wisconsin
        >>> wisconsin([[1, 30], [4, 0], [0, 40]]).tolist()
        [[0.25, 0.75], [1.0, 0.0], [0.0, 1.0]]
    """
    return _remembered_wisconsin(block, _state={}, _counts=None)


@row_by_row
def chord(block: MatrixLike) -> MatrixLike:
    """Each row divided by its length, so that only its composition counts.

    A row of zeros stays zero.

    Args:
        block: Abundances, with a row for each sample.

    Returns:
        The transformed values, in the kind of container that was given.

    Examples:
        >>> from cpca import chord
        >>> chord([[3, 4]]).round(2).tolist()
        [[0.6, 0.8]]
    """
    return _normalised(_checked(block, "chord()", None))


@row_by_row
def clr(block: MatrixLike, pseudocount: float = 0.0) -> MatrixLike:
    """Centred log-ratios: each row's logarithms less their mean, for compositional data.

    Args:
        block: Counts or proportions, with a row for each sample.
        pseudocount: What to add to every value first. Zeros need one.

    Returns:
        The transformed values, in the kind of container that was given.

    Examples:
        >>> from cpca import clr
        >>> clr([[0, 3]], pseudocount=1).round(2).tolist()
        [[-0.69, 0.69]]
    """
    if sparse.issparse(block) or is_sparse_frame(block):
        raise CPCAError("clr() would make sparse responses dense. Pass them as a dense array.")
    logs = np.log(_checked(_checked(block, "clr()", None) + pseudocount, "clr()", "zero"))
    if hasattr(logs, "columns"):
        return logs.sub(logs.mean(axis=1, skipna=False), axis=0)
    return logs - logs.mean(axis=1, keepdims=True)


def thresholds(ratings: MatrixLike, levels: Sequence[Hashable] | None = None) -> pd.DataFrame:
    """Code ratings against category boundaries: +1 at or below a boundary, else -1.

    The columns are (stimulus, boundary) pairs, with boundaries `t1`, `t2`, and so on.

    Args:
        ratings: One column a stimulus; numbers, or ordered categoricals.
        levels: The categories from low to high. The default is those that the ratings use.

    Returns:
        A row for each respondent, and a column for each stimulus and boundary.

    Examples:
        >>> from cpca import datasets, thresholds
        >>> coded = thresholds(datasets.load("nishisato_sheu"))
    """
    frame = _frame(ratings, "thresholds()")
    levels = rating_levels(frame) if levels is None else list(levels)
    if not 2 <= len(levels) <= 200:
        raise CPCAError(
            f"thresholds() needs 2 to 200 categories, and found {len(levels):,}. "
            "Bin a continuous scale first."
        )
    known = pd.Index(levels)
    codes = np.column_stack([_codes(column, known) for _, column in frame.items()])
    coded = np.where(codes[:, :, None] <= np.arange(len(levels) - 1), 1.0, -1.0)
    coded[codes < 0] = np.nan
    cuts = [f"t{k + 1}" for k in range(len(levels) - 1)]
    labels = [(label_text(stimulus), cut) for stimulus in frame.columns for cut in cuts]
    columns = pd.MultiIndex.from_tuples(labels, names=["stimulus", "boundary"])
    return pd.DataFrame(coded.reshape(len(frame), -1), frame.index, columns)


def dominance(ranks: MatrixLike, low_is_best: bool = True) -> pd.DataFrame:
    """Code rankings as pair judgements: +1 where the first is preferred, -1 the second, 0 a tie.

    Args:
        ranks: A row for each judge, and a column for each stimulus.
        low_is_best: True if rank 1 is the most preferred; False for scores in which more is better.

    Returns:
        A row for each judge, and a column for each pair, labelled `a vs b`.

    Examples:
        >>> import pandas as pd
        >>> from cpca import dominance
        >>> dominance(pd.DataFrame({"a": [1], "b": [2]}))["a vs b"].tolist()
        [1.0]
    """
    frame = numeric_frame(_frame(ranks, "dominance()"))
    if frame.shape[1] < 2:
        raise CPCAError("dominance() needs the ranks of at least two stimuli.")
    first, second = np.triu_indices(frame.shape[1], 1)
    values = floats(frame)
    names = [label_text(x) for x in frame.columns]
    coded = np.sign(values[:, second] - values[:, first]) * (1 if low_is_best else -1) + 0.0
    labels = [f"{names[a]} vs {names[b]}" for a, b in zip(first, second, strict=True)]
    return pd.DataFrame(coded, frame.index, labels)


def rating_levels(ratings: Any) -> list[Any]:
    frame = _frame(ratings, "thresholds()")
    kinds = list(frame.dtypes)
    if not any(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
        values = floats(numeric_frame(frame))
        return list(np.unique(values[~np.isnan(values)]))
    if not all(getattr(kind, "ordered", False) and kind == kinds[0] for kind in kinds):
        raise CPCAError(
            "thresholds() needs categoricals that are ordered, with the same categories in every "
            "column. Or give the order: thresholds(ratings, levels=[...])."
        )
    used = {level for _, column in frame.items() for level in column.dropna().unique()}
    return [level for level in kinds[0].categories if level in used]


def indicators(items: Any, levels: dict[str, list[Any]]) -> pd.DataFrame:
    """One 0/1 column a category. `levels` remembers the categories for new rows."""
    frame = _frame(items, "C()")
    labels = []
    blocks = [np.empty((len(frame), 0))]
    for label, column in frame.items():
        name = label_text(label)
        if name not in levels:
            levels[name] = _levels_in_use(column)
        if len(levels[name]) > 2000:
            raise CPCAError(f"C({name}) has {len(levels[name]):,} categories. Is it an ID?")
        codes = _codes(column, levels[name])[:, None]
        labels += [f"{name}[{level}]" for level in levels[name]]
        blocks.append(np.where(codes < 0, np.nan, codes == np.arange(len(levels[name]))))
    return pd.DataFrame(np.concatenate([block.T for block in blocks]).T, frame.index, labels)


def _levels_in_use(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, pd.StringDtype):
        return sorted(x for x in column.array.unique().tolist() if isinstance(x, str))
    return list(pd.Categorical(column).remove_unused_categories().categories)


def with_indicators(frame: pd.DataFrame, levels: dict[str, list[Any]]) -> pd.DataFrame:
    """With indicator columns in place of each categorical variable. `levels` remembers those."""
    if levels:
        have_levels = [label_text(label) in levels for label in frame.columns]
    else:
        have_levels = [not holds_numbers(column) for _, column in frame.items()]
    parts = []
    for has_levels, run in groupby(range(frame.shape[1]), have_levels.__getitem__):
        places = list(run)
        part = frame.iloc[:, places[0] : places[-1] + 1]
        parts.append(indicators(part, levels) if has_levels else part)
    return pd.concat(parts, axis=1)


@learns_levels
def _remembered_indicators(items: Any, *, _state: dict[str, Any]) -> pd.DataFrame:
    return indicators(items, _state)


@learns_levels
def _remembered_thresholds(ratings: Any, levels: Any = None, *, _state: dict[str, Any]) -> Any:
    if not _state:
        _state["levels"] = rating_levels(ratings) if levels is None else list(levels)
    return thresholds(ratings, _state["levels"])


@takes_counts
def _remembered_wisconsin(block: Any, *, _state: dict[str, Any], _counts: Array | None) -> Any:
    block = _checked(block, "wisconsin()", "negative")
    if not _state:
        # A response that the fit never saw gets the factor 0, so a new row that has it is divided
        # by the total of the others.
        _state["factors"] = ratio(1, _maxima(block, _counts), 0)
    if block.shape[1] != len(_state["factors"]):
        raise CPCAError(
            f"wisconsin() has the maxima of {len(_state['factors']):,} responses, and the new rows "
            f"have {block.shape[1]:,}. Give them the responses of the fit."
        )
    return _proportions(_times_columns(block, _state["factors"]))


@row_by_row
def _cbind(*columns: Any) -> pd.DataFrame:
    frames = [pd.DataFrame(column) for column in columns]
    joined = pd.concat(frames, axis=1)
    return joined if joined.columns.is_unique else joined.set_axis(range(joined.shape[1]), axis=1)


IN_FORMULAS = {
    "C": _remembered_indicators,
    "thresholds": _remembered_thresholds,
    "cbind": _cbind,
    "hellinger": hellinger,
    "relative": relative,
    "wisconsin": _remembered_wisconsin,
    "chord": chord,
    "clr": clr,
}


def _codes(column: pd.Series, levels: list[Any] | pd.Index) -> Any:
    if isinstance(column.dtype, pd.StringDtype):  # an index costs more than a short column
        codes, texts = column.array.factorize()
        places = {level: place for place, level in enumerate(levels)}
        codes = np.array([*(places.get(text, -1) for text in texts.tolist()), -1])[codes]
    else:
        known = levels if isinstance(levels, pd.Index) else pd.Index(levels)
        codes = known.get_indexer(column.astype(object))
    if (codes < 0).any() and len(strange := column[(codes < 0) & column.notna().to_numpy()]):
        raise CPCAError(
            f"{show(column.name)} holds {listing(strange.unique())}, which is not among the "
            f"categories {listing(list(levels), 8)}. Recode or drop those rows."
        )
    return codes


def _frame(block: Any, where: str) -> pd.DataFrame:
    if not holding(block).is_dense:
        raise CPCAError(f"{where} is not offered on sparse or Dask input. Code the data first.")
    with explained(f"{where} needs a table"):
        frame = pd.DataFrame(from_foreign(block) if is_foreign(block) else plain(block))
    if all(isinstance(kind, np.dtype) for kind in set(frame.dtypes)):
        return frame
    given = [column for _, column in frame.items()]
    columns = list(map(plain_column, given))
    if all(map(operator.is_, columns, given)):
        return frame
    return pd.concat(columns, axis=1).set_axis(frame.columns, axis=1)


def _checked(block: Any, where: str, forbidden: str | None) -> Any:
    block = from_foreign(block) if is_foreign(block) else plain(block)
    if isinstance(block, pd.DataFrame | pd.Series):
        block = numeric_frame(pd.DataFrame(block))
        if not is_sparse_frame(block) and not all(
            isinstance(k, np.dtype) for k in set(block.dtypes)
        ):
            block = pd.DataFrame(floats(block), block.index, block.columns)
    else:
        block = holding(block).as_array(block)
        block = np.atleast_2d(block.astype(float)) if holding(block).is_dense else block
    block = widened(block)
    if block.shape[1] < 2:
        raise CPCAError(
            f"{where} compares the responses within each row, and was given one column. If the "
            "data are long, pivot them first, with DataFrame.pivot."
        )
    if forbidden is None:
        return block
    offending = block < 0 if forbidden == "negative" else block <= 0
    count = offending.sum().sum() if hasattr(block, "columns") else offending.sum()
    count = int(in_memory(count))
    if count:
        kind = "negative" if forbidden == "negative" else "zero or negative"
        remedy = "Pass raw abundances."
        if forbidden != "negative":
            remedy = "Add a pseudocount, as in clr(counts, pseudocount=1)."
        raise CPCAError(f"{where} was given {count:,} {kind} values. {remedy}")
    return block


def _maxima(block: Any, counts: Array | None) -> Array:
    """Of each column, over the complete rows that count. No value is negative."""
    if is_dask_table(block):
        return np.nan_to_num(floats(block.dropna().max().compute()))
    if is_sparse_frame(block):
        block = sparse.csr_array(block.sparse.to_coo())
    elif isinstance(block, pd.DataFrame):
        block = floats(block)
    is_used = ~np.isnan(block.sum(axis=1))
    if counts is not None:
        is_used = is_used & (counts > 0)
    if sparse.issparse(block):
        block = block[is_used]
    if block.shape[0] == 0:
        return np.zeros(block.shape[1])
    if sparse.issparse(block):
        return np.asarray(block.max(axis=0).toarray(), float).ravel()
    return np.asarray(in_memory(np.where(is_used[:, None], block, 0).max(axis=0)))


def _times_columns(block: Any, factors: Array) -> Any:
    if is_sparse_frame(block):
        scaled = _times_columns(sparse.csr_array(block.sparse.to_coo()), factors)
        return sparse_frame(scaled, block.index, block.columns)
    if sparse.issparse(block):
        cells = (block.data * factors[block.indices], block.indices, block.indptr)
        return sparse.csr_array(cells, shape=block.shape, copy=True)
    if hasattr(block, "columns"):
        return block.mul(pd.Series(factors, block.columns), axis=1)
    return block * factors


def _proportions(block: Any) -> Any:
    if is_sparse_frame(block):
        scaled = _proportions(sparse.csr_array(block.sparse.to_coo()))
        return sparse_frame(scaled, block.index, block.columns)
    if sparse.issparse(block):
        totals = block.sum(axis=1)
        return scale_rows(block, 1 / np.where(totals == 0, 1, totals))
    if hasattr(block, "columns"):
        totals = block.sum(axis=1, skipna=False)
        return block.div(totals.mask(totals == 0, 1), axis=0)
    totals = block.sum(axis=1, keepdims=True)
    return block / np.where(totals == 0, 1, totals)


def _normalised(block: Any) -> Any:
    if is_sparse_frame(block):
        scaled = _normalised(sparse.csr_array(block.sparse.to_coo()))
        return sparse_frame(scaled, block.index, block.columns)
    if sparse.issparse(block):
        return scale_rows(block, ratio(1, np.sqrt(block.power(2).sum(axis=1)), 0))
    if hasattr(block, "columns"):
        lengths = (block**2).sum(axis=1, skipna=False) ** 0.5
        return block.div(lengths + (lengths == 0), axis=0)
    lengths = (block**2).sum(axis=1, keepdims=True) ** 0.5
    return block / (lengths + (lengths == 0))
