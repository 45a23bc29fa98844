"""The builders as a formula calls them, bound to the labels of its side."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.formula.designs.fir import fir
from cpca.formula.designs.mem import mem_term
from cpca.formula.designs.pairs import pairs, successive
from cpca.formula.designs.trend import trend
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.labels import is_labelled, label_text

WHOLE = ("pairs", "successive")  # each is a whole design, with no implicit intercept
BUILDERS = ("trend", *WHOLE)


def bound_builders(axis: Axis) -> dict[str, Any]:
    def relabelled(design: pd.DataFrame) -> pd.DataFrame:
        axis.check_length(len(design), "The design", len(axis))
        return design.set_axis(axis.labels)

    def bound_trend(degree: int = 1, *others: Any, at: Any = None) -> pd.DataFrame:
        if others:
            raise CPCAError(
                "trend() takes its degree, and then positions by name: trend(1, at=time)."
            )
        if is_labelled(at) or (at is not None and np.shape(at) == (len(axis.full),)):
            at = axis.align(at if is_labelled(at) else np.asarray(at), "at=")
        return relabelled(trend(degree, axis.labels, at=at))

    def read_from_labels(function: Any) -> Any:
        def build(*arguments: Any, **options: Any) -> pd.DataFrame:
            separated = all(label_text(x)[len(axis.stem) :][:1] in "._" for x in axis.labels)
            labels = axis.short if separated else axis.labels
            return relabelled(function(*(arguments or [labels]), **options))

        return build

    return {
        "fir": fir,
        "mem": mem_term,
        "trend": bound_trend,
        "pairs": read_from_labels(pairs),
        "successive": read_from_labels(successive),
    }
