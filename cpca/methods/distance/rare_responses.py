"""Sums over the responses that two rows both hold, at a cost in proportion to those meetings."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse

from cpca.linalg.arrays import Array

_MEETINGS_AT_ONCE = 2**17  # which stay in the cache


class RareResponses:
    """A sparse table, by row and by response."""

    def __init__(self, table: sparse.csr_array) -> None:
        self.by_row = table
        # Where each cell, in the order of the rows, lies among those in the order of the responses.
        numbers = np.arange(table.nnz, dtype=table.indptr.dtype)
        numbered = sparse.csr_array((numbers, table.indices, table.indptr), table.shape).tocsc()
        self.places = np.empty_like(numbers)
        self.places[numbered.data] = numbers
        parts = (table.data[numbered.data], numbered.indices, numbered.indptr)
        self.by_response = sparse.csr_array(parts, table.shape[::-1])

    def overlaps(self, strip: slice, overlap: Callable[[Array, Array], Array]) -> Array:
        """Σ overlap(a, b), between the rows of a strip and all the rows up to its last."""
        table = self.by_row
        earlier = self._until(strip)
        starts = table.indptr[strip.start : strip.stop + 1]
        lines = 2 * table.indices[starts[0] : starts[-1]].astype(np.intp)
        values = table.data[starts[0] : starts[-1]]
        starts = starts - starts[0]
        counts = np.diff(earlier.indptr)[lines].astype(np.intp)
        batches = np.append(0, np.cumsum(counts))[starts[:-1]] // _MEETINGS_AT_ONCE
        cuts = [0, *(np.flatnonzero(np.diff(batches)) + 1), len(batches)]
        sums = np.zeros((len(batches), table.shape[0]))
        for first, last in pairwise(cuts):
            cells = slice(starts[first], starts[last])
            # Each cell of these rows meets the other cells of its response.
            met = earlier[lines[cells]]
            terms = overlap(np.repeat(values[cells], counts[cells]), met.data)
            by_row = met.indptr[starts[first : last + 1] - starts[first]]
            # A sparse array adds up the entries that share a place.
            scattered = sparse.csr_array((terms, met.indices, by_row), sums[first:last].shape)
            scattered.toarray(out=sums[first:last])
        return sums[:, : strip.stop]

    def _until(self, strip: slice) -> sparse.csr_array:
        """Line 2j has response j's cells up to its last in the strip, and line 2j + 1 the rest."""
        whole = self.by_response
        width, size = whole.shape
        cells = slice(*self.by_row.indptr[[strip.start, strip.stop]])
        starts = np.repeat(whole.indptr, 2)[:-1]
        np.maximum.at(starts[1::2], self.by_row.indices[cells], self.places[cells] + 1)
        return sparse.csr_array((whole.data, whole.indices, starts), (2 * width, size))
