"""Build the operand for a data matrix, with or without its metrics."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, Matrix, check_in_memory, is_lazy
from cpca.linalg.metrics import Diagonal, Metric
from cpca.linalg.operand import Operand, sparse_operand


def operand(
    data: Matrix,
    wide: bool,
    offset: Array | None = None,
    factors: Array | None = None,
    metrics: tuple[Metric, Metric] | None = None,
) -> Operand:
    """(data - offset) * factors, tall, and whitened by the long and short sides' `metrics`."""
    left, right = (factors, None) if wide else (None, factors)
    if metrics is None:
        return _backend(data, wide, offset, left, right)
    long, short = metrics
    if isinstance(short, Diagonal):
        right = _product(right, short.root)
    else:
        right = short.whiten(np.diag(np.ones(short.size) if right is None else right)).T
    if isinstance(long, Diagonal):
        return _backend(data, wide, offset, _product(left, long.root), right)
    check_in_memory(data, "A metric that is not diagonal on the longer side of the data")
    if sparse.issparse(data):
        raise CPCAError(
            "A metric that is not diagonal on the longer side would make sparse responses dense. "
            "Use a vector of weights, or pass the responses as a dense array."
        )
    return Operand(long.whiten(_backend(data, wide, offset, left, right).toarray()))


def _backend(
    data: Matrix, wide: bool, offset: Array | None, left: Array | None, right: Array | None
) -> Operand:
    if sparse.issparse(data):
        return sparse_operand(data.T if wide else data, left, right)
    if is_lazy(data):
        from cpca.linalg.lazy import LazyOperand

        return LazyOperand(data, wide, offset, left, right)
    return Operand(data, wide, offset, left, right)


def _product(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first * second
