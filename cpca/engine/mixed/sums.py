"""The sums through which the data enter a mixed model (Bates and others 2015, section 3).

Z is the random design of one grouping, with k columns a unit, and F holds the m other columns: the
fixed ones and any further random ones. Needed are F'F, F'y and y'y, and each unit's Z'Z, A = Z'F
and Z'y. Units with the same Z'Z are of one kind, and share every k by k matrix.

A small matrix for each kind and response is held as (k, k, kinds, responses), and a vector for each
unit as (k, units, responses). NumPy is quick on those, and slow on stacks of tiny matrices. Where
no response has a gap, what does not depend on y is held once, with 1 in place of the responses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cpca.engine.mixed.design import Grouping
from cpca.linalg.arrays import Array, dense
from cpca.linalg.groups import like_rows, membership

_MOST_PRODUCTS = 2e7  # of A with itself, kind by kind, that are worth keeping
_BATCH_CELLS = 2**17  # in one array of a batch, so that several stay in the cache


class Layout:
    """What the sums need of the design. Its rows are times the roots of their weights."""

    def __init__(self, grouping: Grouping, F: Array, weights: Array) -> None:
        self.root = np.sqrt(weights)[:, None]
        self.F = F * self.root
        self.Z = grouping.columns * self.root
        self.codes = grouping.codes
        self.shape = (grouping.size, grouping.count)
        summing = (membership(grouping.codes, column).T for column in self.Z.T)
        self.summing = sparse.csr_array(sparse.vstack(list(summing)))

    def on_units(self, values: Array) -> Array:
        """Z'values, unit by unit."""
        sums = self.summing @ values.reshape(len(values), -1)
        return np.asarray(sums.reshape(*self.shape, *values.shape[1:]))

    def batch_size(self, has_gaps: bool) -> int:
        size, count = self.shape
        width = self.F.shape[1]
        by_unit = size * count * (width if has_gaps or self._shared.products is None else 1)
        return max(_BATCH_CELLS // max(by_unit, width**2, len(self.F) // 4), 1) * 2

    def sums(self, y: Array) -> Sums:
        """`y` is rows by responses, with NaN for a gap."""
        is_seen = ~np.isnan(y)
        white = np.where(is_seen, y, 0) * self.root
        design = self._shared if is_seen.all() else self._with_gaps(is_seen.astype(float))
        squares = np.einsum("ij,ij->j", white, white)
        return Sums(design, self.on_units(white), white.T @ self.F, squares, is_seen.sum(axis=0))

    @cached_property
    def _shared(self) -> DesignSums:
        size, count = self.shape
        ZZ = self.on_units(self.Z).transpose(0, 2, 1)
        kinds = like_rows(ZZ.reshape(-1, count).T)
        firsts = np.unique(kinds, return_index=True)[1]
        A = self.on_units(self.F)
        width = A.shape[2]
        products = None
        if len(firsts) * (size * width) ** 2 <= _MOST_PRODUCTS:
            by_kind = np.zeros((size, size, len(firsts), width, width))
            in_order = np.split(
                np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1]
            )
            for kind, units in enumerate(in_order):
                own = A[:, units]
                by_kind[:, :, kind] = own.transpose(0, 2, 1)[:, None] @ own
            products = by_kind.reshape(-1, width**2)
        FF = self.F.T @ self.F
        return DesignSums(ZZ[:, :, firsts, None], kinds, A[None], FF[None], products)

    def _with_gaps(self, is_seen: Array) -> DesignSums:
        """Each unit of each response is then a kind of its own."""
        ZZ = self.on_units(self.Z[:, :, None] * is_seen[:, None]).transpose(0, 2, 1, 3)
        F = is_seen[:, :, None] * self.F[:, None]
        A = np.ascontiguousarray(self.on_units(F).transpose(2, 0, 1, 3))
        FF = (self.F.T @ F.reshape(len(F), -1)).reshape(-1, *F.shape[1:]).transpose(1, 0, 2)
        return DesignSums(np.ascontiguousarray(ZZ), None, A, FF, None)


@dataclass(frozen=True)
class DesignSums:
    ZZ: Array
    kinds: Array | None  # each unit's
    A: Array  # (responses, k, units, m)
    FF: Array  # (responses, m, m)
    products: Array | None  # the sum of A[i]'A[j] over each kind, as (k k kinds, m m)

    @property
    def counts(self) -> Array:
        """The units of each kind, as a column."""
        counts = np.ones(self.ZZ.shape[2]) if self.kinds is None else np.bincount(self.kinds)
        return counts[:, None]

    def take(self, responses: Array) -> DesignSums:
        if self.kinds is not None:
            return self
        return replace(self, ZZ=self.ZZ[..., responses], A=self.A[responses], FF=self.FF[responses])

    def by_unit(self, by_kind: Array) -> Array:
        return by_kind if self.kinds is None else by_kind.take(self.kinds, axis=2)

    def by_kind(self, by_unit: Array) -> Array:
        """Summed over the units of each kind."""
        if self.kinds is None:
            return by_unit
        size = len(by_unit)
        sums = [self._summing @ one for one in by_unit.reshape(size**2, *by_unit.shape[2:])]
        return dense(sums).reshape(size, size, -1, by_unit.shape[3])

    def between(self, N: Array) -> Array:
        """Σ A'NA over the units, as (responses, m, m)."""
        count = N.shape[3]
        width = self.A.shape[3]
        if self.products is not None:
            return np.asarray(N.reshape(-1, count).T @ self.products).reshape(count, width, width)
        N = self.by_unit(N).transpose(3, 0, 1, 2)[..., None]
        NA = N[:, :, 0] * self.A[:, None, 0]
        for j in range(1, self.A.shape[1]):
            NA += N[:, :, j] * self.A[:, None, j]
        return np.asarray(self._flat.transpose(0, 2, 1) @ NA.reshape(count, -1, width))

    def around(self, C: Array) -> Array:
        """Σ ACA' over the units of each kind."""
        count = len(C)
        if self.products is not None:
            return (self.products @ C.reshape(count, -1).T).reshape(*self.ZZ.shape[:3], count)
        AC = (self._flat @ C).reshape(count, *self.A.shape[1:])
        return self.by_kind(np.einsum("rism,rjsm->ijsr", AC, np.broadcast_to(self.A, AC.shape)))

    def toward(self, vectors: Array) -> Array:
        """Σ A'v over the units, as (responses, m)."""
        flat = vectors.reshape(-1, vectors.shape[2]).T
        if len(self.A) == 1:
            return np.asarray(flat @ self._flat[0])
        return np.asarray(flat[:, None] @ self._flat)[:, 0]

    def at(self, coefficients: Array) -> Array:
        """Each unit's A c."""
        if len(self.A) == 1:
            flat = self._flat[0] @ coefficients.T
        else:
            flat = (self._flat @ coefficients[:, :, None])[:, :, 0].T
        return np.asarray(flat.reshape(*self.A.shape[1:3], -1))

    @property
    def _flat(self) -> Array:
        return self.A.reshape(len(self.A), -1, self.A.shape[3])

    @cached_property
    def _summing(self) -> sparse.csr_array:
        assert self.kinds is not None
        return sparse.csr_array(membership(self.kinds).T)


@dataclass(frozen=True)
class Sums:
    design: DesignSums
    Zy: Array
    Fy: Array  # (responses, m)
    yy: Array
    nobs: Array

    def take(self, responses: Array) -> Sums:
        of_y = self.Zy[..., responses], self.Fy[responses], self.yy[responses], self.nobs[responses]
        return Sums(self.design.take(responses), *of_y)


def times(first: Array, second: Array) -> Array:
    """The product of small matrices, whose two axes come first."""
    product = first[:, 0, None] * second[0]
    for j in range(1, len(second)):
        product += first[:, j, None] * second[j]
    return np.asarray(product)


def applied(matrices: Array, vectors: Array) -> Array:
    return np.asarray(times(matrices, vectors[:, None])[:, 0])


def unit_weights(ZZ: Array, root: Array) -> tuple[Array, Array]:
    """W = Λ(I + Λ'Z'ZΛ)⁻¹Λ', with which a unit's V⁻¹ is I - ZWZ'; and its log |V|.

    `root` is Λ, as (responses, k, k).
    """
    L = root.transpose(1, 2, 0)[:, :, None]
    inner = times(times(L.swapaxes(0, 1), ZZ), L)
    size = len(inner)
    inner[range(size), range(size)] += 1
    L = np.array(np.broadcast_to(L, inner.shape))
    W = np.zeros(inner.shape)
    log_determinant = np.zeros(inner.shape[2:])
    # Gaussian elimination, whose pivots are at least 1.
    for j in range(size):
        pivot = np.maximum(inner[j, j], 1)
        log_determinant += np.log(pivot)
        W += L[:, None, j] * (L[:, j] / pivot)
        shares = inner[j, j + 1 :] / pivot
        inner[j + 1 :, j + 1 :] -= inner[j + 1 :, j, None] * shares
        L[:, j + 1 :] -= L[:, j, None] * shares
    return W, log_determinant
