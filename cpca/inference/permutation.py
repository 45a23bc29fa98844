"""Permutation tests: which hypotheses are tested, by which scheme, and the table of results."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cpca.core.anova import Line, grid, is_tested, lines, untestable
from cpca.core.partition import Partition
from cpca.core.side import Side
from cpca.errors import CPCAError, check_choice
from cpca.inference.resampling import NullDistributions, Permutations, p_value, progress
from cpca.inference.shuffling import FREEDMAN_LANE, PREDICTORS, SIGNS, Hypothesis, Shuffler
from cpca.linalg.arrays import Array, check_in_memory, ratio
from cpca.linalg.basis import ALIASED, complement, extend
from cpca.linalg.metrics import Autoregressive, Full
from cpca.linalg.subspace import Subspace

COLUMNS = ["df", "sum_sq", "F", "PR(>F)", "scheme"]
_FEWEST_FLIPPED = 6  # with fewer strata, p cannot fall below 0.05


@dataclass
class Outcome:
    scheme: str
    f: float = np.nan
    p: float = np.nan
    null: Array = field(default_factory=lambda: np.zeros(0))


class Tester:
    """Runs the tests of one side. Hypotheses within one subspace of the other share the work."""

    def __init__(
        self, partition: Partition, side: Side, draws: Permutations, strata: Array | None
    ) -> None:
        check_in_memory(partition.prepared.values, "permutation_test()")
        if partition.loops is not None:
            raise CPCAError(f"No test is offered: {untestable(partition)}. Use bootstrap().")
        self.partition, self.side, self.draws, self.strata = partition, side, draws, strata
        self.other = partition.cols if side is partition.rows else partition.rows

    def obstacle(self) -> str | None:
        side, partition = self.side, self.partition
        if side.design.constraints is not None:
            return f"equal() or null() ties the {side.name} together"
        if side.outer_df == 0:
            return f"the fit is saturated, with no residual df on the {side.name}"
        if isinstance(side.metric, Full):
            return f"a full metric makes the {side.name} unexchangeable"
        if partition.prepared.col_metric is None and not partition.cols.design.bare:
            return "the metric was estimated from the residuals; use mv_test()"
        return None

    def run(self, hypotheses: list[Hypothesis], across: Subspace) -> list[Outcome]:
        reason = self.obstacle() or (None if self.other.df(across) else "0 df")
        if reason:
            return [Outcome(f"no test: {reason}") for _ in hypotheses]
        shuffler = Shuffler(self.partition, self.side, across)
        outcomes = [Outcome(self._scheme(shuffler, h)) for h in hypotheses]
        strata = None if self.strata is None else self.strata[shuffler.units]
        for scheme in (FREEDMAN_LANE, PREDICTORS, SIGNS):
            chosen = [k for k, outcome in enumerate(outcomes) if outcome.scheme == scheme]
            if not chosen:
                continue
            draw = self.draws.flips if scheme == SIGNS else self.draws.orders
            batches = draw(len(shuffler.units), strata, shuffler.cells_each)
            with progress(self.draws.count, "permutations") as advance:
                shares = shuffler.shares([hypotheses[k] for k in chosen], scheme, batches, advance)
            for k, permuted in zip(chosen, shares.T, strict=True):
                outcomes[k] = self._outcome(shuffler, hypotheses[k], scheme, permuted)
        return outcomes

    def hypothesis(self, terms: list[int], typ: Any) -> Hypothesis:
        side = self.side
        given = side.centre + side.conditions if terms == side.model else side.given(terms, typ)
        balanced = typ == 3 and terms != side.model
        reduced, tested = side.span(given, (), balanced), side.span(terms, given, balanced)
        return Hypothesis.within_basis(reduced.axes, tested.axes)

    def _scheme(self, shuffler: Shuffler, h: Hypothesis) -> str:
        if h.tested.shape[1] == 0:
            return "no test: 0 df"
        if sum(shuffler.observed(h)) == 0 or shuffler.residual_ss == 0:
            return "no test: no residual variation"
        # Reordering leaves the mean in place, so a term that carries it needs sign flips.
        ones = self.side.metric.apply(np.ones((self.side.metric.size, 1)))
        mean = self.side.basis.read(ones)[:, 0]
        if np.linalg.norm(h.tested.T @ mean) <= 1e-7 * np.sqrt(abs(ones.sum())):
            if self._is_between_strata(h):
                return "no test: the term is constant within the strata"
            return FREEDMAN_LANE if shuffler.equal_weights else PREDICTORS
        if self.draws.given is not None:
            return "no test: reordering cannot test the mean"
        if self.strata is not None and self.strata.max() + 1 < _FEWEST_FLIPPED:
            return "no test: too few strata to flip their signs"
        return SIGNS

    def _is_between_strata(self, h: Hypothesis) -> bool:
        """Whether the tested term varies within the strata only as the reduced model does."""
        if self.strata is None:
            return False
        vectors = pd.DataFrame(self.side.vectors @ np.hstack([h.reduced, h.tested]))
        within = (vectors - vectors.groupby(self.strata).transform("mean")).to_numpy()
        floors = ALIASED * np.linalg.norm(vectors, axis=0)
        return not extend(within[:, :0], within, floors)[1][h.reduced.shape[1] :].any()

    def _outcome(self, shuffler: Shuffler, h: Hypothesis, scheme: str, shares: Array) -> Outcome:
        tested, error = shuffler.observed(h)
        unused = self.side.basis.rank - sum(a.shape[1] for a in (h.reduced, h.tested, h.others))
        factor = (self.side.outer_df + unused) / (1 if h.first_only else h.tested.shape[1])
        share = tested / (tested + error)
        whitened = "whitened " * isinstance(self.side.metric, Autoregressive)
        name = f"{scheme}, {whitened}{self.side.name}" + " in strata" * (self.strata is not None)
        null = factor * ratio(shares, 1 - shares, np.inf)
        return Outcome(name, factor * tested / error, p_value(share, shares), null)


def permutation_test(
    partition: Partition,
    by: str,
    typ: Any,
    draws: Permutations,
    strata: Array | None,
    side: str | None,
    part: tuple[Any, Any],
) -> pd.DataFrame:
    check_choice("by", by, ("model", "term", "component"))
    check_choice("typ", typ, (1, 2, 3))
    check_choice("side", side, (None, "rows", "cols", "both"))
    if by == "term" and part != (None, None):
        raise CPCAError("rows= and cols= go with by='model' or by='component'.")
    rows, cols = partition.rows, partition.cols
    if side in ("cols", "both") and not cols.model:
        raise CPCAError(f"side={side!r} permutes the columns, which needs a column design.")
    crossed = partition.problem.is_table and bool(cols.model)
    if side is None and crossed and not rows.model:
        side = "cols"
    sides = {"rows": [rows], "cols": [cols]}.get(
        side or "", [rows, cols] if side or crossed else [rows]
    )
    if len(sides) == 2 and draws.given is not None:
        raise CPCAError("A ready matrix of permutations fits one side. Pass side='rows' or 'cols'.")
    testers = [Tester(partition, s, draws, strata if s is sides[0] else None) for s in sides]
    if partition.problem.scale and rows.design.intercept and rows.find(part[0])[0][:1] == [0]:
        raise CPCAError("With scale=True the intercept has no test. Fit without scaling.")
    if by == "component":
        return _table(*_by_component(partition, testers, typ, part), ("component",))
    cells = (
        _by_term(partition, testers, typ)
        if by == "term"
        else _by_model(partition, testers, typ, part)
    )
    return _table(*cells, ("rows", "cols"))


def _by_term(
    partition: Partition, testers: list[Tester], typ: Any
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    every = {side.name: lines(partition, side, typ) for side in (partition.rows, partition.cols)}
    found: dict[Any, list[Outcome]] = {}
    for tester in testers:
        own = [line for line in every[tester.side.name] if _is_listed(partition, tester.side, line)]
        hypotheses = [tester.hypothesis([line.term or 0], typ) for line in own]
        for across in every[tester.other.name] if own else ():
            for line, outcome in zip(own, tester.run(hypotheses, across.space), strict=True):
                row, col = (line, across) if tester.side is partition.rows else (across, line)
                if row.term is not None and not is_tested(partition, row):
                    outcome = Outcome("no test: the responses are scaled")
                found.setdefault((row.label, col.label), []).append(outcome)
    if not found:
        raise _nothing_to_test()
    cells = {
        (r.label, c.label): partition.cell(r.space, c.space)
        for r in every["rows"]
        for c in every["cols"]
    }
    return {key: (cell.df, cell.ss) for key, cell in cells.items() if key in found}, found


def _is_listed(partition: Partition, side: Side, line: Line) -> bool:
    """The mean is worth a line only where a column design gives it a meaning."""
    if line.term in side.centre:
        return not partition.cols.design.bare
    return line.term in side.model


def _chosen(tester: Tester, part: tuple[Any, Any], typ: Any) -> tuple[Hypothesis, Subspace] | None:
    own, across = part if tester.side is tester.partition.rows else part[::-1]
    terms, residual = tester.side.find(own)
    if residual:
        return None
    if typ == 1 and terms != list(range(terms[0], terms[-1] + 1)):
        raise CPCAError("With typ=1 the terms tested together must be neighbours. Use typ=2 or 3.")
    return tester.hypothesis(terms, typ), tester.other.select(across, typ)


def _by_model(
    partition: Partition, testers: list[Tester], typ: Any, part: tuple[Any, Any]
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    chosen = [(tester, _chosen(tester, part, typ)) for tester in testers]
    outcomes = [tester.run([c[0]], c[1])[0] for tester, c in chosen if c is not None]
    if not outcomes:
        raise _nothing_to_test()
    sides = zip((partition.rows, partition.cols), part, strict=True)
    key = tuple("Model" if choice is None and s.model else s.label(choice) for s, choice in sides)
    piece = partition.piece(*part, typ)
    return {key: (piece.df, piece.ss)}, {key: outcomes}


def _by_component(
    partition: Partition, testers: list[Tester], typ: Any, part: tuple[Any, Any]
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Each component is tested as the first of what the earlier ones leave."""
    components = partition.piece(*part, typ).decompose(None)
    found: dict[Any, list[Outcome]] = {}
    for tester in testers:
        chosen = _chosen(tester, part, typ)
        if chosen is None:
            continue
        h, axes = chosen[0], components.coordinates(tester.side)
        hypotheses = []
        for k in range(len(components.d)):
            tested = h.tested @ complement(h.tested.T @ axes[:, :k])
            hypotheses.append(
                Hypothesis(np.hstack([h.reduced, axes[:, :k]]), tested, h.others, True)
            )
        floor = 0.0
        for k, outcome in enumerate(tester.run(hypotheses, chosen[1])):
            outcome.p = floor = np.maximum(outcome.p, floor)  # the tests stop at the first failure
            found.setdefault((f"PC{k + 1}",), []).append(outcome)
    if not found:
        raise _nothing_to_test()
    return {key: (1, d**2) for key, d in zip(found, components.d, strict=True)}, found


def _table(
    cells: dict[Any, Any], found: dict[Any, list[Outcome]], names: tuple[str, ...]
) -> pd.DataFrame:
    table, null = {}, NullDistributions()
    for key, sizes in cells.items():
        outcomes = found[key]
        schemes = "; ".join(outcome.scheme for outcome in outcomes)
        both = all(np.isfinite(outcome.p) for outcome in outcomes) and len(outcomes) > 1
        p = np.max([outcome.p for outcome in outcomes])
        table[key] = (*sizes, outcomes[0].f, p, f"larger p of: {schemes}" if both else schemes)
        null[" x ".join(key)] = outcomes[0].null.tolist()
    frame = grid(table, COLUMNS, names)
    frame.index = frame.index if len(names) > 1 else frame.index.get_level_values(0)
    frame.attrs["null"] = null
    return frame


def _nothing_to_test() -> CPCAError:
    return CPCAError(
        "There is no term to test on the permuted side. To choose a number of unconstrained "
        "components, use cross_validate()."
    )
