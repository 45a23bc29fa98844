"""The plots of a fitted model: which options go with which kind."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

from cpca.errors import CPCAError, check_choice
from cpca.report.plots.canvas import Canvas
from cpca.results.component_plots import warn_of_unused
from cpca.results.mean_plots import MeanOptions

FitPlot: TypeAlias = Literal[
    "partition", "scree", "commonality", "means", "transformation", "dispersion", "residuals", "qq"
]
_USED = {
    "means": {"over", "color", "marker", "panel", "raw", "interval", "alpha"},
    "dispersion": {"over", "center"},
}


@dataclass(frozen=True)
class FitOptions(MeanOptions):
    """The arguments of a fit's `plot()` that only some kinds take, with their defaults."""

    center: str = "centroid"

    def check(self, kind: str, kinds: tuple[str, ...], canvas: Canvas) -> None:
        check_choice("kind", kind, kinds)
        warn_of_unused(kind, self, _USED.get(kind, set()))
        if canvas.count is not None or (canvas.chosen and kind not in ("residuals", "qq")):
            raise CPCAError(
                f"For the {kind} plot, labels= is a mapping from the names shown to new ones."
            )
