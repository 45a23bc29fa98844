"""Outlines on a map: of bootstrap regions, and around groups."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri

from cpca.linalg.arrays import Array


def regions(ax: Any, centres: Array, covariances: Array, colours: Any, alpha: float) -> None:
    """Normal regions: an ellipse, or a bar where only the first axis has a variance."""
    from matplotlib.patches import Ellipse

    for centre, matrix, colour in zip(centres, covariances, colours, strict=True):
        if not np.isfinite(matrix).all():
            continue
        if len(matrix) == 1:
            ends = centre[0] + np.array([-1, 1]) * ndtri(1 - alpha / 2) * np.sqrt(matrix[0, 0])
            ax.plot(ends, [centre[1]] * 2, color=colour, lw=0.9, marker="|", ms=4)
            continue
        values, vectors = np.linalg.eigh(matrix)
        width, height = 2 * np.sqrt(-2 * np.log(alpha) * np.maximum(values[::-1], 0))
        angle = np.degrees(np.arctan2(vectors[1, 1], vectors[0, 1]))
        look = {"edgecolor": colour, "fill": False, "lw": 0.8, "alpha": 0.8}
        ax.add_patch(Ellipse(centre, width, height, angle=angle, **look))


def around(ax: Any, points: Array, kind: str, colour: Any, alpha: float) -> None:
    """The convex hull, or the ellipse that would hold all but `alpha` of a normal group."""
    from matplotlib.patches import Polygon
    from scipy.spatial import ConvexHull, QhullError

    if kind == "ellipse" and len(points) > 2:
        regions(ax, points.mean(axis=0)[None], np.cov(points.T)[None], [colour], alpha)
        return
    try:
        corners = points[ConvexHull(points).vertices]
    except QhullError:  # they lie on a line
        corners = points[np.lexsort(points.T)[[0, -1]]]
    ax.add_patch(Polygon(corners, facecolor=(colour, 0.08), edgecolor=colour, lw=0.8, zorder=0.5))
