"""Large dense responses, read in blocks from the caller's own array or table.

Small inputs are copied. A large one is not, so every pass over it checks a fingerprint:
results computed on first use must never come from data that changed after the fit.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cpca.errors import CPCAError
from cpca.linalg.arrays import Array, Matrix, row_blocks
from cpca.linalg.group_scaling import GroupScaling

COPY_CELLS = 1_000_000


class Borrowed:
    """A read-only float64 view of some rows of an array, a memory map or a DataFrame."""

    def __init__(self, data: Any, owner: Any = None) -> None:
        self._data = data
        self._dtype: type = np.float64
        self._owner = owner  # while this is held, pandas copies before it writes
        self._rows: Array | None = None
        self._scaling: tuple[GroupScaling, Array] | None = (
            None  # with each of the data's rows' code
        )
        self.shape: tuple[int, int] = data.shape
        # A column far from zero would round a change away, so it is summed from a typical value.
        sample = self[:: max(self.shape[0] // 16, 1)]
        offset = large_offset(sample, beyond=1e6)
        self._typical = np.abs(sample).mean(axis=0)
        self._origin = None if offset is None else np.nan_to_num(offset, posinf=0, neginf=0)
        self._fingerprint, self._gappy = self._sums(None)

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        rows = rows if self._rows is None else self._rows[rows]
        if self._scaling is None:
            return self._read(rows, columns)
        scaling, codes = self._scaling
        return scaling.apply(self._read(rows, columns), codes[rows], columns)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        self.verify()
        return self[:]

    @property
    def in_place(self) -> bool:
        """Whether a block is a view."""
        is_plain = self._rows is None and self._scaling is None
        return is_plain and getattr(self._data, "dtype", None) == self._dtype

    def in_single_precision(self) -> Borrowed | None:
        """A twin whose `blocks` stay float32, if the data are and cannot overflow in it."""
        size = np.nanmax(self._typical, initial=0)
        if getattr(self._data, "dtype", None) != np.float32 or not 1e-6 < size < 1e6:
            return None
        narrowed = copy.copy(self)
        narrowed._dtype = np.float32
        if self._scaling is not None:
            scaling, codes = self._scaling
            single = (table.astype(np.float32) for table in (scaling.means, scaling.factors))
            narrowed._scaling = GroupScaling(*single), codes
        return narrowed

    def scaled_within(self, scaling: GroupScaling, codes: Array) -> Borrowed:
        """The same rows, standardised as they are read."""
        rescaled = copy.copy(self)
        every = np.zeros(self._data.shape[0], int)
        every[slice(None) if self._rows is None else self._rows] = codes
        rescaled._scaling = scaling, every
        return rescaled

    def take(self, rows: Array) -> Borrowed:
        subset = copy.copy(self)
        subset._rows = rows if self._rows is None else self._rows[rows]
        subset.shape = (len(rows), self.shape[1])
        return subset

    def suspect_rows(self) -> Array:
        """Positions of the rows that may hold a NaN or an infinity."""
        if not self._gappy.any():
            return np.zeros(0, int)
        blocks = (self[rows] for rows in row_blocks(*self.shape))
        return np.flatnonzero(np.concatenate([~np.isfinite(b).all(axis=1) for b in blocks]))

    def blocks(self, pieces: Iterable[slice], by_column: bool, check: bool) -> Iterator[Array]:
        """A whole pass, which takes the fingerprint as it goes. A block lasts until the next."""
        is_fused = check and self._rows is None and self._origin is None and not self._gappy.any()
        if check and not is_fused:
            self.verify()
        sums = np.zeros(self.shape[1])
        probe = self._probe()
        room = np.empty(0)
        for piece in pieces:
            row_range, columns = (slice(None), piece) if by_column else (piece, slice(None))
            rows = row_range if self._rows is None else self._rows[row_range]
            block = (
                self._read(rows, columns)
                if hasattr(self._data, "iloc")
                else self._data[rows, columns]
            )
            if block.dtype != self._dtype:  # fresh memory for each block would cost more than this
                room = room if room.size >= block.size else np.empty(block.size)
                block = _copied(block, room)
            if is_fused:
                with np.errstate(all="ignore"):
                    sums[columns] += probe[rows] @ block
            if self._scaling is not None:
                block = self._scaling[0].apply(block, self._scaling[1][rows], columns)
            yield np.asarray(block)
        rounding = 1e-15 * self.shape[0] * self._typical
        if is_fused and not np.all(np.abs(sums - self._fingerprint) <= rounding):
            self.verify()

    def verify(self) -> None:
        if getattr(self._data, "mode", None) == "r" and isinstance(self._data, np.memmap):
            return
        now, gappy = self._sums(self._gappy)
        if np.array_equal(now, self._fingerprint) and np.array_equal(gappy, self._gappy):
            return
        # Another BLAS, or another thread count, may round the same sums differently.
        slack = 1e-14 * self._sizes()
        if not np.all((np.abs(now - self._fingerprint) <= slack) & (gappy == self._gappy)):
            raise CPCAError(
                "The responses were changed after the model was built. Large inputs are not "
                "copied: build the model again, or pass it a copy."
            )

    def _read(self, rows: Any, columns: Any) -> Array:
        if hasattr(self._data, "iloc"):
            block = self._data.iloc[rows, columns]
            return np.asarray(block.to_numpy(dtype=np.float64, na_value=np.nan))
        return np.asarray(self._data[rows, columns], dtype=np.float64)

    def _sums(self, gappy: Array | None) -> tuple[Array, Array]:
        """A weighted sum of each column, which no other column can swamp, and its count of gaps."""
        width = self._data.shape[1]
        probe = self._probe()
        gaps = np.zeros(width, int)
        with np.errstate(all="ignore"):
            if self._origin is None and (gappy is None or not gappy.any()):
                if isinstance(self._data, np.ndarray) and self._data.dtype == np.float64:
                    sums = np.asarray(probe @ self._data)
                else:
                    sums = np.zeros(width)
                    for down, across in self._tiles():
                        sums[across] += probe[down] @ self._read(down, across)
                if np.isfinite(sums).all():
                    return sums, gaps
            sums = np.zeros(width)
            for down, across in self._tiles():
                tile = self._read(down, across) - (
                    0 if self._origin is None else self._origin[across]
                )
                finite = np.isfinite(tile)
                sums[across] += probe[down] @ np.where(finite, tile, 0)
                gaps[across] += len(tile) - finite.sum(axis=0)
        return sums, gaps

    def _probe(self) -> Array:
        return np.linspace(1.0, 2.0, self._data.shape[0])

    def _sizes(self) -> Array:
        sizes = np.zeros(self._data.shape[1])
        for down, across in self._tiles():
            tile = self._read(down, across) - (0 if self._origin is None else self._origin[across])
            sizes[across] += np.abs(np.where(np.isfinite(tile), tile, 0)).sum(axis=0)
        return sizes

    def _tiles(self) -> Iterator[tuple[slice, slice]]:
        """Blocks as the data lie in memory, or else along the longer side."""
        rows, width = self._data.shape
        is_by_row = getattr(getattr(self._data, "flags", None), "c_contiguous", False)
        if rows >= width or is_by_row:
            return ((block, slice(None)) for block in row_blocks(rows, width))
        return ((slice(None), block) for block in row_blocks(width, rows))


def _copied(block: Array, room: Array) -> Array:
    order: Any = "F" if abs(block.strides[0]) < abs(block.strides[1]) else "C"
    buffer = room[: block.size].reshape(block.shape, order=order)
    buffer[:] = block
    return buffer


def take_rows(matrix: Matrix, rows: Array) -> Matrix:
    return matrix.take(rows) if isinstance(matrix, Borrowed) else matrix[rows]


def large_offset(sample: Array, beyond: float = 30) -> Array | None:
    """A typical row of these few, if a column is so far from zero that products lose digits."""
    sample = np.ascontiguousarray(sample)
    low = sample.min(axis=0)
    high = sample.max(axis=0)
    with np.errstate(invalid="ignore"):
        return sample[0].copy() if np.any(np.abs(low) > beyond * (high - low)) else None
