"""Forward selection of row terms, with the two stopping rules of Blanchet, Legendre and Borcard."""

from __future__ import annotations

from typing import NamedTuple

from cpca.engine.projection import project
from cpca.engine.rsquared import rsquared
from cpca.errors import CPCAError
from cpca.inference.permutation_schemes import Tester
from cpca.inference.permuted_statistic import Comparison
from cpca.linalg.subspace import Subspace


class Step(NamedTuple):
    df_rows: int
    rsquared: float
    rsquared_adj: float
    f: float
    p: float
    selected: bool = False
    stop: str = ""  # why the selection ended here


def forward_select(
    tester: Tester, cols: Subspace, alpha: float, cap: bool
) -> tuple[Step, dict[int, Step]]:
    """The test of all the terms together, and by term the steps that were tried."""
    analysis, rows = tester.analysis, tester.side
    if not rows.model or tester.limit:
        reason = tester.limit.reason if tester.limit else "the row design has none"
        raise CPCAError(f"Cannot select terms: {reason}.")

    def step(terms: list[int], chosen: list[int]) -> Step:
        reduced, tested = (
            rows.span(rows.fixed + chosen).axes,
            rows.span(terms, rows.fixed + chosen).axes,
        )
        outcome = tester.run([Comparison(reduced, tested, tested[:, :0])], cols)[0]
        found = Step(
            tested.shape[1], *rsquared(analysis, chosen + terms, cols), outcome.f, outcome.p
        )
        return found if found.p <= alpha else found._replace(stop="not significant")

    def merit(terms: list[int]) -> float:
        """Ranks models as adjusted R² does, and is defined for counts too."""
        rest = rows.rest(rows.fixed + terms)
        return -project(analysis, rest, cols).ss / rows.df(rest)

    whole, steps = step(rows.model, []), dict[int, Step]()
    while not whole.stop:
        chosen = list(steps)
        left = [
            k for k in rows.model if k not in chosen and rows.span([k], rows.fixed + chosen).width
        ]
        ready = [
            k for k in left if not any(rows.terms[j].factors < rows.terms[k].factors for j in left)
        ]
        if not ready:
            break
        best = max(ready, key=lambda k: merit([*chosen, k]))
        found = step([best], chosen)
        over = cap and found.rsquared_adj > whole.rsquared_adj + 1e-12
        stop = found.stop or "over the cap" * bool(over)
        steps[best] = found._replace(selected=not stop, stop=stop)
        if stop:
            break
    return whole, steps
