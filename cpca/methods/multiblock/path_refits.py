"""A path model refitted to a sample: on the blocks narrowed once, where that gives the same."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cpca.engine.scaling import Scaling
from cpca.errors import CPCAError
from cpca.linalg.arrays import Array
from cpca.methods.multiblock.blocks import RowBlocks, Standardised
from cpca.methods.multiblock.path_algorithm import Diagram, Stage, solve_stages
from cpca.methods.multiblock.short_blocks import ShortBlocks


class PathRefits:
    def __init__(
        self,
        blocks: RowBlocks,
        whole: Standardised,
        scale: Scaling,
        diagram: Diagram,
        stages: list[Stage],
        limits: tuple[int, float],
    ) -> None:
        """Each refit starts from the fitted `stages`. `limits` holds max_iter and tol."""
        self._blocks = blocks
        self._whole = whole
        self._scale = scale
        self._diagram = diagram
        self._limits = limits
        self._starts = [stage.weights for stage in stages]
        in_mode_a = [k for k, mode in enumerate(diagram.modes.values()) if mode == "A"]
        self._short = ShortBlocks.of(blocks, whole, scale, in_mode_a)
        axes = [] if self._short is None else self._short.axes
        self._axes = dict(zip(diagram.modes, axes, strict=False))
        self._short_starts = [
            {block: one.shortened(weights[block]) for block, one in self._axes.items()}
            for weights in self._starts
        ]

    def of(self, counts: Array) -> tuple[Diagram, list[Stage]]:
        """To the sample in which each row occurs so often."""
        if self._short is not None:
            # Whether a sample must be refused is judged on the variables themselves.
            with suppress(CPCAError):
                diagram, stages = self._solved(self._short.sample(counts), self._short_starts)
                lengths = [
                    np.linalg.norm([stage.loadings[block] for stage in stages], axis=1)
                    for block in diagram.modes
                ]
                if self._short.resolves([one * np.sqrt(diagram.divisor) for one in lengths]):
                    return diagram, [stage.widened(self._axes) for stage in stages]
        return self._solved(
            self._blocks.standardised(self._scale, counts, self._whole), self._starts
        )

    def _solved(
        self, data: Standardised, starts: list[dict[str, Array]]
    ) -> tuple[Diagram, list[Stage]]:
        diagram = replace(self._diagram, divisor=data.divisor, df=data.df)
        return diagram, solve_stages(diagram, data.values, len(starts), *self._limits, starts)
