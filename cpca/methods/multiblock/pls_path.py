"""Wold's general PLS algorithm: several blocks on a path diagram (Wegelin 2001, section 3.8)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Context, DropOrRaise, Mode, TableLike
from cpca.engine.design import Design
from cpca.engine.side import Side
from cpca.errors import (
    CPCAError,
    check_choice,
    check_count,
    check_tolerance,
    counted,
    listing,
    warn,
)
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.responses.kinds import Mixed
from cpca.formula.tables.labels import label_text
from cpca.formula.text.syntax import split, split_formula
from cpca.linalg.arrays import Array
from cpca.linalg.metrics import Diagonal
from cpca.methods.multiblock.path_algorithm import Diagram, Stage, solve_stage
from cpca.methods.multiblock.two_blocks import Standardiser
from cpca.report.display import Reported, Shown
from cpca.report.summary import Summary
from cpca.results.labels import component_labels
from cpca.results.partition_tables import grid


class PathResults(Reported):
    """A fitted path model. Weights have unit length, and scores unit variance."""

    def __init__(self, diagram: Diagram, stages: list[Stage]) -> None:
        self._diagram, self._stages = diagram, stages
        self._names = component_labels(len(stages), "LV")

    @property
    def nobs(self) -> int:
        """The number of rows analysed."""
        return len(self._diagram.study.rows)

    @property
    def converged(self) -> bool:
        """Whether the weights of every component settled."""
        return all(stage.converged for stage in self._stages)

    @property
    def weights(self) -> pd.DataFrame:
        """The weights of each block's variables."""
        return self._by_variable("weights")

    @property
    def loadings(self) -> pd.DataFrame:
        """The outer relations: each variable's slope on its block's scores."""
        return self._by_variable("loadings")

    @property
    def scores(self) -> pd.DataFrame:
        """The latent variable scores, with a column for each block and component."""
        blocks = self._diagram.values
        columns = {
            (b, name): stage.scores[b]
            for b in blocks
            for name, stage in zip(self._names, self._stages, strict=True)
        }
        return pd.DataFrame(columns, self._diagram.study.rows.labels)

    @property
    def params(self) -> pd.DataFrame:
        """The inner relations: each block's scores regressed on those that point to it."""
        table = {
            (block, parent): [self._inner(stage, block)[0][k] for stage in self._stages]
            for block, parents in self._diagram.parents.items()
            for k, parent in enumerate(parents)
        }
        return grid(table, list(self._names), ("to", "from"))

    @property
    def rsquared(self) -> pd.DataFrame:
        """The R² of each inner relation."""
        table = {
            block: [self._inner(stage, block)[1] for stage in self._stages]
            for block in self._diagram.parents
        }
        return pd.DataFrame.from_dict(table, orient="index", columns=self._names)

    def _inner(self, stage: Stage, block: str) -> tuple[Array, float]:
        parents = np.column_stack([stage.scores[parent] for parent in self._diagram.parents[block]])
        slopes = np.linalg.lstsq(parents, stage.scores[block], rcond=None)[0]
        return slopes, float(np.var(parents @ slopes, ddof=1))

    def _by_variable(self, name: str) -> pd.DataFrame:
        table = {
            (block, label_text(label)): [getattr(stage, name)[block][k] for stage in self._stages]
            for block, labels in self._diagram.labels.items()
            for k, label in enumerate(labels)
        }
        return grid(table, list(self._names), ("block", "variable"))

    def _summary(self) -> Summary:
        rounds = counted(max(stage.rounds for stage in self._stages), "iteration")
        facts = self._diagram.facts() | {
            "Iteration": f"{'converged' if self.converged else 'NOT converged'} after {rounds}"
        }
        sections = {
            "Inner relations": self.params,
            "R-squared": self.rsquared,
            "Outer relations": self.loadings,
        }
        notes = [
            f"{name} has several solutions. This has the strongest correlations along the paths."
            for name, stage in zip(self._names, self._stages, strict=True)
            if stage.has_rivals
        ]
        return Summary("PLS path model", facts, sections, [*self._diagram.study.notes, *notes])

    def _tables(self) -> dict[str, Any]:
        return self._named("params", "rsquared", "weights", "loadings", "scores")


class PathModel(Shown):
    """What `pls_path()` returns."""

    def __init__(self, diagram: Diagram) -> None:
        self._diagram = diagram

    def fit(self, n: int = 1, *, max_iter: int = 1000, tol: float = 1e-10) -> PathResults:
        """Fit `n` components, each on what the earlier ones leave. It warns if one stalls."""
        values, stages = self._diagram.values, []
        sizes = {block: np.linalg.norm(x, axis=0) for block, x in values.items()}
        for number in range(1, check_count("n", n) + 1):
            spent = [
                block
                for block, x in values.items()
                if np.all(np.linalg.norm(x, axis=0) <= 1e-10 * sizes[block])
            ]
            if spent:
                raise CPCAError(
                    f"The block {listing(spent)} has no variance left for component {number}."
                )
            stage = solve_stage(
                self._diagram,
                values,
                sizes,
                check_count("max_iter", max_iter),
                check_tolerance(tol),
            )
            if not stage.converged:
                warn(
                    f"Component {number} did not converge in "
                    f"{counted(max_iter, 'iteration')}. Raise max_iter."
                )
            values = {
                b: x - np.outer(stage.scores[b], stage.loadings[b]) for b, x in values.items()
            }
            stages.append(stage)
        return PathResults(self._diagram, stages)

    def _summary(self) -> Summary:
        return Summary(
            "Model, not yet fitted: call .fit()",
            self._diagram.facts(),
            {},
            list(self._diagram.study.notes),
        )


def pls_path(
    paths: str | Sequence[str],
    blocks: Mapping[str, str | Sequence[str]],
    data: TableLike | None = None,
    *,
    mode: Mode | Mapping[str, Mode] = "A",
    scale: bool = False,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
) -> PathModel:
    """Build a PLS path model, by Wold's algorithm with sign-weighted sums of neighbours.

    Args:
        paths: The inner relations, as a list of formulas or as one text: `"C ~ A + B; B ~ A"`.
        blocks: Each block's variables, named as responses are: `{"A": "a1 + a2", ...}`.
        data: A table or a path.
        mode: `"A"` (simple regressions) or `"B"` (multiple regression), or a dict by block.
        scale: Whether to divide each variable by its standard deviation.
        missing: `"drop"` or `"raise"`.
        context: Names for the blocks. The default is the caller's scope.
    """
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("scale", scale, (True, False))
    if not isinstance(blocks, Mapping) or len(blocks) < 2:
        raise CPCAError(
            "blocks must be a dict of two or more, as in {'A': 'a1 + a2', 'B': 'b1 + b2'}."
        )
    parents = _parents(paths, list(blocks))
    modes = {block: mode.get(block, "A") if isinstance(mode, Mapping) else mode for block in blocks}
    for block in mode if isinstance(mode, Mapping) else ():
        check_choice("A key of mode", block, list(blocks))
    for chosen in modes.values():
        check_choice("mode", chosen, ("A", "B"))
    if not all(isinstance(text, str | list | tuple | pd.Index) for text in blocks.values()):
        raise CPCAError("Each block must be text, such as 'a1 + a2', or a list of column names.")
    texts = {
        b: t if isinstance(t, str) else " + ".join(f"`{name}`" for name in t)
        for b, t in blocks.items()
    }
    first, *others = texts
    request = Request(
        f"{texts[first]} ~ 1",
        data,
        Scope.capture(" ".join(texts.values()), context),
        Mixed("pls_path()"),
        missing,
        blocks={block: texts[block] for block in others},
    )
    sample = take_in(request)
    count, found = len(sample.rows), dict(zip(texts, sample.blocks, strict=True))
    side = Side(Design.of(np.ones((count, 1)), "Intercept"), Diagonal(count), "rows", count, False)
    labels = {name: block.cols.labels for name, block in found.items()}
    values = {
        name: Standardiser.of(block.values, side, scale, labels[name]).apply(
            block.values, side.vectors
        )
        for name, block in found.items()
    }
    return PathModel(Diagram(values, labels, parents, modes, sample.study()))


def _parents(paths: Any, blocks: list[str]) -> dict[str, list[str]]:
    parents: dict[str, list[str]] = {}
    texts = paths if isinstance(paths, list | tuple) else str(paths).replace("\n", ";").split(";")
    for sides in (split_formula(text) for text in texts if str(text).strip()):
        if sides.cols is not None:
            raise CPCAError("A path takes no bar. Write 'C ~ A + B; B ~ A'.")
        targets, sources = (
            [name.strip("`") for _, name in split(s, "+")] for s in (sides.responses, sides.rows)
        )
        for name in (*targets, *sources):
            check_choice("A name in paths", name, blocks)
        for target in targets:
            parents[target] = list(dict.fromkeys(parents.get(target, []) + sources))
    linked = {name for target, sources in parents.items() for name in (target, *sources)}
    if set(blocks) - linked or any(target in sources for target, sources in parents.items()):
        raise CPCAError("Each block needs a path to or from another block, and none to itself.")
    return parents
