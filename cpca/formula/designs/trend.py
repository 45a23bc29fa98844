"""Orthogonal polynomials over the responses."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from cpca.arguments import LabelsLike, VectorLike
from cpca.errors import CPCAError, check_count, explained, warn
from cpca.formula.tables.containers import as_array
from cpca.formula.tables.labels import as_index, label_text

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "quintic")


def trend(
    degree: int, labels: LabelsLike | None = None, *, at: VectorLike | None = None
) -> pd.DataFrame:
    """A polynomial trend over the responses, in their order, as in `| trend(2)`.

    Args:
        degree: The highest power. The columns are `linear`, `quadratic`, and so on.
        labels: The responses. A formula supplies them.
        at: Where each response was measured. The default is equal steps, with a warning if the
            labels end in numbers that are not equally spaced.

    Returns:
        A row for each response, and an orthonormal column for each power.

    Examples:
        >>> from cpca import trend
        >>> list(trend(2, at=[0, 1, 3, 6]))
        ['linear', 'quadratic']
    """
    degree = check_count("The degree of trend()", degree)
    if labels is None and at is None:
        raise CPCAError("trend() needs labels, or the positions in at=.")
    index = pd.RangeIndex(as_array(at).size) if labels is None else as_index(labels)
    if at is None:
        warn_if_uneven(index, "trend()", "pass them as at=[...]")
    with explained("at= of trend() must hold numbers"):
        points = np.arange(len(index), dtype=float) if at is None else as_array(at).astype(float)
    if points.shape != (len(index),) or not np.isfinite(points).all():
        raise CPCAError(f"at= of trend() needs a finite number for each of {len(index)} responses.")
    if degree >= len(np.unique(points)):
        raise CPCAError(
            f"trend({degree}) needs over {degree} distinct positions, and there are "
            f"{len(np.unique(points))}. Lower the degree."
        )
    points = points - points.mean()
    columns = np.full((len(points), degree + 1), len(points) ** -0.5)
    for power in range(1, degree + 1):
        column = points * columns[:, power - 1]
        for _ in range(2):
            column = column - columns[:, :power] @ (columns[:, :power].T @ column)
        columns[:, power] = column / np.linalg.norm(column)
    names = [degree_name(power) for power in range(1, degree + 1)]
    return pd.DataFrame(columns[:, 1:], index=index, columns=names)


def degree_name(power: int) -> str:
    return _DEGREES[power - 1] if power <= len(_DEGREES) else f"degree {power}"


def warn_if_uneven(index: pd.Index, what: str, remedy: str) -> None:
    endings = [re.search(r"(?:(?<!\w)-)?\d+(?:\.\d+)?$", label_text(label)) for label in index]
    if len(index) < 3 or not all(endings):
        return
    numbers = [float(ending[0]) for ending in endings if ending]
    steps = np.diff(numbers)
    if not np.allclose(steps, steps[0]) or steps[0] < 0:
        shown = ", ".join(f"{number:g}" for number in numbers[:8])
        if len(numbers) > 8:
            shown += ", ..."
        warn(
            f"{what} takes the responses as equal steps upwards, but their labels end in {shown}. "
            f"If those are the positions, {remedy}."
        )
