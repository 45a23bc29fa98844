"""Distance-based Moran's eigenvector maps (Dray, Legendre and Peres-Neto 2006), on arrays.

Two sites at a distance d up to the threshold t have the weight 1 − (d/4t)², and any others 0. The
maps are the eigenvectors of that matrix W, doubly centred. A map with the eigenvalue λ has Moran's
I = nλ/ΣW, and those with a positive I are kept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cpca.errors import CPCAError, warn
from cpca.linalg.arrays import Array, check_fits
from cpca.linalg.tolerances import NEGLIGIBLE, ORTHOGONAL

# Sites whose squared values differ by a smaller share are mirror images. It is well above what the
# rounding of large coordinates, such as UTM's, does to an eigenvector.
_MIRRORED = 1e-4


@dataclass(frozen=True)
class MoranMaps:
    vectors: Array  # sites by maps, each of mean 0 and mean square 1
    morans_i: Array
    threshold: float


def moran_maps(sites: Array, threshold: float | None) -> MoranMaps:
    """The sites are distinct. Their order decides only signs, and the basis among tied maps."""
    from scipy.linalg import eigh

    count = len(sites)
    if count < 3:
        raise CPCAError(f"mem() needs at least 3 distinct sites, and has {count}.")
    check_fits(
        2.0 * count**2,
        f"The eigenvectors of {count:,} sites",
        "Round the coordinates, so that near rows share a site.",
    )
    W, threshold = _weights(sites, threshold)
    means = W.mean(axis=0)
    W -= means
    W -= (means - means.mean())[:, None]
    # W is symmetric, and its transpose is in the layout that LAPACK overwrites without a copy.
    values, vectors = eigh(W.T, overwrite_a=True, check_finite=False, driver="evd")
    rounding = ORTHOGONAL * np.abs(values).max()
    positive = np.flatnonzero(values > rounding)[::-1]
    if not len(positive):
        raise CPCAError(
            f"No map has a positive Moran's I: within the threshold of {threshold:.6g}, nearly all "
            f"the {count:,} sites are neighbours. Pass a smaller threshold=, leave out a remote "
            "site, or use the coordinates themselves as predictors."
        )
    values = values[positive]
    vectors = vectors[:, positive]
    starts = np.flatnonzero(-np.diff(values) > rounding) + 1
    vectors = np.hstack([_settled(tied) for tied in np.split(vectors, starts, axis=1)])
    return MoranMaps(vectors * np.sqrt(count), values / means.sum(), threshold)


def _weights(sites: Array, threshold: float | None) -> tuple[Array, float]:
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import pdist, squareform

    distances = pdist(sites)
    # The last merge of single linkage is the longest edge of the minimum spanning tree.
    longest = float(linkage(distances, "single")[-1, 2])
    threshold = longest if threshold is None else threshold
    # On a grid many distances equal the threshold, and rounding must not choose among them.
    reach = threshold * (1 + NEGLIGIBLE) + 8 * np.spacing(np.abs(sites).max())
    are_neighbours = distances <= reach
    if not are_neighbours.any():
        raise CPCAError(
            f"No two sites are within threshold={threshold:.6g}: the nearest are "
            f"{distances.min():.6g} apart. Leave it out, or give it in the coordinates' units."
        )
    if reach < longest:
        warn(
            f"threshold={threshold:.10g} splits the sites into groups that have no neighbours in "
            f"each other. The default, {longest:.10g}, is the least that joins them all."
        )
    weights = np.where(are_neighbours, 1 - (distances / (4 * threshold)) ** 2, 0)
    return squareform(weights), threshold


def _settled(tied: Array) -> Array:
    """The one basis of an eigenspace that does not depend on the solver's choice.

    The first vector is that with the largest value that any site can have, at the first such site.
    The next is chosen likewise from what is left. For a single vector, this is the rule for signs.
    """
    left = tied.copy()
    basis = np.empty_like(tied)
    for place in range(tied.shape[1]):
        squares = np.sum(left**2, axis=1)
        site = np.argmax(squares >= (1 - _MIRRORED) * squares.max())
        direction = left[site] / np.sqrt(squares[site])
        basis[:, place] = left @ direction
        left -= np.outer(basis[:, place], direction)
    return basis
