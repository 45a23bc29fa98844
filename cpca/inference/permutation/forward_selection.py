"""Forward selection of row terms, with the two stopping rules of Blanchet, Legendre and Borcard."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.engine.projection import project
from cpca.engine.rsquared import rsquared
from cpca.engine.term_spaces import Selection, selected_space
from cpca.errors import CPCAError, warn
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import Testers, has_fixed_columns, testers_for
from cpca.inference.permutation.outcome import NO_DOUBTS, Doubts, NoTest
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ROUNDING


class Step(NamedTuple):
    df_rows: int
    rsquared: float
    rsquared_adj: float
    f: float
    p: float
    selected: bool = False
    stop: str = ""  # why the selection ended here
    df_num: float = np.nan
    df_den: float = np.nan
    doubts: Doubts = NO_DOUBTS


def testers_for_selection(analysis: ExternalAnalysis, design: PermutationDesign) -> Testers:
    """Those of `permutation_test()`, as far as a ready matrix of permutations allows."""
    is_two_sided = Trait.COUNTS in analysis.traits and analysis.cols.model and analysis.rows.model
    if not is_two_sided or has_fixed_columns(analysis):
        return testers_for(analysis, "rows", design)
    if design.source.given is not None:
        warn(
            "A ready matrix permutes only the rows, which selects too much in a table with a "
            "column design. Pass a number of permutations."
        )
    return testers_for(analysis, "both" if design.source.given is None else "rows", design)


def forward_select(
    testers: Testers, cols: Selection, alpha: float, cap: bool
) -> tuple[Step, dict[int, Step]]:
    """The test of all the terms together, and by term the steps that were tried.

    A second tester permutes the columns, and then the larger p counts.
    """
    analysis = testers[0].analysis
    rows = testers[0].analysis.rows
    limit = testers[0].limit
    if not rows.model or limit:
        raise CPCAError(
            f"Cannot select terms: {limit.reason if limit else 'the row design has none'}."
        )
    if cap and {Trait.DASK, Trait.COUNTS} <= analysis.traits and analysis.cols.design.bare:
        raise CPCAError("Counts on Dask input have no adjusted R² for a cap. Pass cap=False.")
    across = selected_space(analysis.cols, cols)

    def step(terms: list[int], chosen: list[int]) -> Step:
        question = testers[0].step(terms, chosen)
        outcomes = testers[0].run([question], across)
        for tester in testers[1:] if not cols.residual else ():
            outcomes += tester.run([tester.comparison(cols, 1)], Subspace.of(question.tested))
        p = np.max([outcome.p for outcome in outcomes])
        stop = "not significant" if p > alpha else ""
        for outcome in reversed(outcomes):
            if isinstance(outcome.method, NoTest):
                stop = outcome.description
        shares = rsquared(analysis, chosen + terms, across)
        by_rows = outcomes[0]
        test = Step(
            question.tested.shape[1], *shares, by_rows.f, p, stop=stop, doubts=by_rows.doubts
        )
        return test._replace(df_num=float(by_rows.df_num), df_den=float(by_rows.df_den))

    def merit(terms: list[int]) -> float:
        """Ranks models as adjusted R² does, and is defined for counts too."""
        rest = rows.rest(rows.fixed + terms)
        return -project(analysis, rest, across).ss / rows.df(rest)

    whole = step(rows.model, [])
    steps = dict[int, Step]()
    while not whole.stop:
        chosen = [k for k, tried in steps.items() if tried.selected]
        left = [
            k for k in rows.model if k not in chosen and rows.span([k], rows.fixed + chosen).width
        ]
        ready = [
            k
            for k in left
            if k not in steps
            and not any(rows.terms[j].factors < rows.terms[k].factors for j in left)
        ]
        if not ready:
            break
        best = max(ready, key=lambda k: merit([*chosen, k]))
        best_step = step([best], chosen)
        over = cap and best_step.rsquared_adj > whole.rsquared_adj + ROUNDING
        stop = "over the cap" if over and not best_step.stop else best_step.stop
        steps[best] = best_step._replace(selected=not stop, stop=stop)
        if stop and not np.isnan(best_step.p):  # a term without a test says nothing of the others
            break
    return whole, steps
