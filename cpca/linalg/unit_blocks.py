"""Orthonormal axes for groupings that all lie within the same blocks, found block by block.

Under Error(subject/(a*b)) no unit spans two subjects. So each stratum has a basis whose every axis
belongs to one subject, whatever is missing, and the cost is linear in the subjects.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpca.linalg.arrays import Array, ratio
from cpca.linalg.groups import numbered, of_groups
from cpca.linalg.tolerances import EXACT_FIT


class Marks(NamedTuple):
    """A matrix with a column for each unit, and one entry in each row."""

    codes: Array
    values: Array


def sequential_axes(blocks: Array, groupings: Sequence[Marks]) -> list[sparse.csr_array]:
    """For each grouping, what its columns add to the earlier ones'. Each is rows by axes."""
    sizes = np.bincount(blocks)
    # Blocks are padded to one size, so those of very different sizes are taken apart.
    classes = np.log2(np.maximum(sizes, 1)).astype(int)[blocks]
    by_class = []
    for size_class in np.flatnonzero(np.bincount(classes)):
        rows = np.flatnonzero(classes == size_class)
        chosen = [Marks(marks.codes[rows], marks.values[rows]) for marks in groupings]
        by_class.append(_of_like_blocks(numbered(blocks[rows]), chosen, rows, len(blocks)))
    return [sparse.csr_array(sparse.hstack(axes)) for axes in zip(*by_class, strict=True)]


def _of_like_blocks(
    blocks: Array, groupings: Sequence[Marks], rows: Array, size: int
) -> list[sparse.csr_array]:
    """Stacks are (blocks, places in a block, columns). `rows` says where they belong in `size`."""
    places = _places(blocks)
    earlier = np.zeros((blocks.max() + 1, places.max() + 1, 0))
    by_grouping = []
    for marks in groupings:
        units = numbered(marks.codes)
        columns = _places(of_groups(blocks, units))[units]
        lengths = np.sqrt(np.bincount(units, marks.values**2))
        stack = np.zeros((*earlier.shape[:2], columns.max() + 1))
        stack[blocks, places, columns] = marks.values * ratio(1, lengths, 0)[units]
        axes, is_axis = _added(earlier, stack)
        earlier = np.concatenate([earlier, axes], axis=2)
        numbers = np.cumsum(is_axis).reshape(is_axis.shape) - 1
        in_row = is_axis[blocks]
        counts = np.zeros(size + 1, int)
        counts[rows + 1] = in_row.sum(axis=1)
        entries = axes[blocks, places][in_row], numbers[blocks][in_row], np.cumsum(counts)
        by_grouping.append(sparse.csr_array(entries, (size, int(is_axis.sum()))))
    return by_grouping


def _added(earlier: Array, stack: Array) -> tuple[Array, Array]:
    """In each block, the axes that columns of unit length add. Those that it lacks are zero."""
    left = stack - earlier @ (earlier.transpose(0, 2, 1) @ stack)
    axes, is_axis = _pivoted_axes(left)
    # A small remainder holds a trace of the earlier axes. One step of Newton's iteration mends it.
    axes -= earlier @ (earlier.transpose(0, 2, 1) @ axes)
    return 1.5 * axes - 0.5 * axes @ (axes.transpose(0, 2, 1) @ axes), is_axis


def _pivoted_axes(stack: Array) -> tuple[Array, Array]:
    """Gram-Schmidt, with each block's longest remainder first, so that it stops at the rank."""
    blocks = np.arange(len(stack))
    squares = np.einsum("bij,bij->bj", stack, stack)
    axes = np.zeros((len(stack), min(stack.shape[1:]), stack.shape[1]))
    count = 0
    while count < axes.shape[1] and squares.max() > EXACT_FIT:
        longest = squares.argmax(axis=1)
        axis = stack[blocks, :, longest][:, None]
        before = axes[:, :count]
        axis -= axis @ before.transpose(0, 2, 1) @ before
        is_axis = squares[blocks, longest] > EXACT_FIT
        axis *= ratio(is_axis, np.linalg.norm(axis[:, 0], axis=1), 0)[:, None, None]
        axes[:, count] = axis[:, 0]
        squares -= (axis @ stack)[:, 0] ** 2
        count += 1
    axes = axes[:, :count]
    return np.ascontiguousarray(axes.transpose(0, 2, 1)), np.asarray(axes.any(axis=2))


def _places(codes: Array) -> Array:
    """Each entry's number within its group."""
    sizes = np.bincount(codes)
    places = np.empty(len(codes), int)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    places[np.argsort(codes, kind="stable")] = np.arange(len(codes)) - starts
    return places
