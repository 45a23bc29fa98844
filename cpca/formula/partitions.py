"""A Dask DataFrame as data: lazy Z and G, with levels and transforms learned from all of it.

One pass counts the complete rows and gathers the distinct values of each factor. Only the
variables inside a Python expression, such as the x of poly(x, 2), and the weights are brought to
the client whole, because their state depends on every row.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

from cpca.errors import CPCAError, show
from cpca.formula.axis import Axis
from cpca.formula.design import Design
from cpca.formula.encoder import Encoder
from cpca.formula.numeric import floats, is_number_type, numeric_frame
from cpca.formula.special import called
from cpca.formula.study import Study, missing_note, names_in
from cpca.formula.syntax import Factor
from cpca.formula.tables import Table
from cpca.formula.variables import Categories, Namespace, variable_names
from cpca.linalg.arrays import Array, Matrix, dense


@dataclass(frozen=True)
class _Survey:
    total: int
    kept: int
    lacking: list[str]
    first: Any
    gathered: pd.DataFrame
    distinct: dict[str, pd.Series]


def lazy_inputs(
    study: Study, centre: bool, policy: str, weights: Sequence[Any]
) -> tuple[Matrix, Design]:
    """Z and G. Afterwards the study's table holds the gathered variables."""
    table, encoder = study.table, Encoder(study.row_terms, centre)
    if any(weight is not None and not isinstance(weight, str) for weight in weights):
        raise CPCAError("With a Dask DataFrame, give weights as the name of one of its columns.")
    if len(encoder.ordinary) < len(study.row_terms.factors):
        raise CPCAError("equal() and null() are not offered on the rows of a Dask DataFrame.")
    simple = {f: variable_names(f)[0] for f in encoder.ordinary if _is_simple(f, table)}
    whole = [n for f in encoder.ordinary if f not in simple for n in variable_names(f)]
    whole = [name for name in (*whole, *weights) if isinstance(name, str) and name in table]
    used = [name for name in dict.fromkeys(names_in(study.row_terms) + whole) if name in table]
    coded = [n for f, n in simple.items() if called(f) or not _is_measure(table.get(n).dtype)]
    labels = [table.frame.columns[table.positions(name)[0]] for name in used]
    # One frame for the responses and the design, so that a pass reads each partition once.
    joined = study.block.assign(**{f"__design_{k}": table.frame[x] for k, x in enumerate(labels)})
    parts = [dask.delayed(_complete)(part, labels) for part in joined.to_delayed()]
    surveys = dask.compute(*(dask.delayed(_survey)(part, whole, coded) for part in parts))
    rows = _record(study, surveys, policy)
    for factor in encoder.ordinary:
        _learn(encoder, factor, study, simple.get(factor), surveys)
    roles = encoder.arrange(rows, columns_side=False, lazy=True)
    encoder.scope = encoder.scope.only(
        {n for f in encoder.ordinary for n in re.findall(r"\w+", f.text)}
    )
    shapes = {
        f: np.zeros(1, int) if c.levels is not None else np.zeros((1, c.width))
        for f, c in encoder.codings.items()
    }
    sample = encoder.build(shapes, 1)
    filled = [(part, s.kept) for part, s in zip(parts, surveys, strict=True) if s.kept]
    design = partial(_design, encoder, filled, len(sample.names))
    study.encoder, study.block = encoder, None
    index = [dask.delayed(_index)(part) for part, _ in filled]
    study.lazy_index = (index, table.frame._meta.index)
    values = _stacked([(part[0], kept) for part, kept in filled], len(study.cols))
    built = type(sample)(design(False), sample.names, sample.columns)
    return values, encoder.describe(built, roles, partial(design, True))


def lazy_frame(values: Matrix, chunks: tuple[int, ...], study: Study, columns: pd.Index) -> Any:
    """A Dask DataFrame of per-row results, with the rows' labels."""
    blocks = da.asarray(values).rechunk((chunks, -1)).to_delayed()[:, 0]
    if study.lazy_index is None:
        ends = np.cumsum([0, *chunks])
        index = [study.rows.labels[a:b] for a, b in zip(ends[:-1], ends[1:], strict=True)]
        empty = study.rows.labels[:0]
    else:
        index, empty = study.lazy_index
    frames = [dask.delayed(pd.DataFrame)(b, i, columns) for b, i in zip(blocks, index, strict=True)]
    return dd.from_delayed(
        frames, meta=pd.DataFrame(index=empty, columns=columns, dtype=float), verify_meta=False
    )


def _is_measure(dtype: Any) -> bool:
    return is_number_type(dtype) and not pd.api.types.is_bool_dtype(dtype)


def _is_simple(factor: Factor, table: Table) -> bool:
    """A column, or C() of a column: its distinct values say all there is to learn."""
    names = variable_names(factor)
    plain = factor.kind == "lookup" or re.match(r"C\((\w+|`[^`]*`)[,)]", factor.text)
    return bool(plain) and names[0] in table and not any(name in table for name in names[1:])


def _complete(joined: Any, labels: list[Any]) -> tuple[Array, pd.DataFrame, int, list[str], Any]:
    width = joined.shape[1] - len(labels)
    block, frame = joined.iloc[:, :width], joined.iloc[:, width:].set_axis(labels, axis=1)
    values = floats(numeric_frame(block))
    for row, column in np.argwhere(np.isinf(values))[:1]:
        raise CPCAError(
            f"The response {show(block.columns[column])} is {values[row, column]} in row "
            f"{show(block.index[row])}. Mend that cell, or set it to NaN."
        )
    gaps, holes = np.isnan(values), frame.isna().to_numpy(dtype=bool)
    dropped = gaps.any(axis=1) | holes.any(axis=1)
    if not dropped.any():
        return values, frame, len(frame), [], None
    lacking = [*block.columns[gaps.any(axis=0)], *frame.columns[holes.any(axis=0)]]
    first = block.index[np.argmax(dropped)]
    return values[~dropped], frame[~dropped], len(frame), list(map(str, lacking)), first


def _survey(part: Any, whole: list[str], coded: list[str]) -> _Survey:
    _, frame, total, lacking, first = part
    table = Table(frame.reset_index(drop=True))
    distinct = {name: table.get(name).drop_duplicates() for name in coded}
    return _Survey(total, len(frame), lacking, first, table.select(whole), distinct)


def _record(study: Study, surveys: Sequence[_Survey], policy: str) -> int:
    total, rows = sum(s.total for s in surveys), sum(s.kept for s in surveys)
    if total == 0:
        raise CPCAError("The responses have no rows.")
    if rows < total:
        lacking = list(dict.fromkeys(name for s in surveys for name in s.lacking))
        first = next(s.first for s in surveys if s.lacking)
        study.notes.append(missing_note(total - rows, total, lacking, first, policy))
    study.table = Table(pd.concat([s.gathered for s in surveys], ignore_index=True))
    study.rows = Axis(pd.RangeIndex(rows), "rows")
    return rows


def _learn(
    encoder: Encoder, factor: Factor, study: Study, column: str | None, surveys: Sequence[_Survey]
) -> None:
    if column is None:
        names = Namespace(study.table, study.rows, study.scope)
        if (
            not any(name in study.table for name in variable_names(factor))
            and factor.text in study.scope
        ):
            raise CPCAError(f"With a Dask DataFrame, {factor.text!r} must be one of its columns.")
        _check_row_wise(factor, encoder.learn(factor, names)[factor], encoder, study)
        return
    pieces = [s.distinct[column] for s in surveys if column in s.distinct]
    values = pd.concat(pieces, ignore_index=True) if pieces else pd.Series([0.0])
    if pieces and isinstance(pieces[0].dtype, pd.CategoricalDtype):
        values = values.astype("category")
    frame = values.to_frame(column)
    encoder.learn(factor, Namespace(Table(frame), Axis(frame.index, "rows"), study.scope))


def _check_row_wise(factor: Factor, values: Array, encoder: Encoder, study: Study) -> None:
    """An expression such as x - x.mean() would change from one partition to the next."""
    half = len(values) // 2
    frame = study.table.frame.iloc[half:]
    names = Namespace(Table(frame), Axis(frame.index, "rows"), study.scope)
    value = names.evaluate(factor, copy.deepcopy(encoder.state))
    again = names.code(factor.text, value, encoder.codings[factor])[1]
    if not np.allclose(again, values[half:], rtol=1e-9, atol=1e-12 * np.abs(values).max()):
        kind = "categories" if isinstance(value, Categories) else "values"
        raise CPCAError(
            f"The {kind} of {factor.text!r} depend on other rows, so they would differ between "
            "Dask partitions. Use center() or scale(), or add it to the table as a column."
        )


def _index(part: Any) -> pd.Index:
    return part[1].index


def _encode(encoder: Encoder, frame: pd.DataFrame, balanced: bool) -> Array:
    return dense(encoder.encode(frame, balanced))


def _design(encoder: Encoder, parts: list[Any], width: int, balanced: bool) -> Matrix:
    shared = dask.delayed(encoder, traverse=False)
    return _stacked([(dask.delayed(_encode)(shared, p[1], balanced), n) for p, n in parts], width)


def _stacked(blocks: list[Any], width: int) -> Matrix:
    meta = np.empty((0, 0))
    return da.concatenate([da.from_delayed(b, (rows, width), meta=meta) for b, rows in blocks])
