"""Forward selection of terms, with the two stopping rules of Blanchet, Legendre and Borcard."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Trait
from cpca.engine.rsquared import rsquared
from cpca.engine.term_spaces import Selection, selected_space
from cpca.errors import CPCAError, warn
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import Testers, has_fixed_columns, testers_for
from cpca.inference.permutation.outcome import NO_DOUBTS, Doubts, NoTest
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import ratio
from cpca.linalg.progress import progress
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ROUNDING


class Step(NamedTuple):
    df: int  # on the side whose terms are selected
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


def testers_for_column_selection(analysis: ExternalAnalysis, design: PermutationDesign) -> Testers:
    """The columns, which `design` describes; and the rows too, if they have terms."""
    if Trait.COUNTS not in analysis.traits or has_fixed_columns(analysis):
        raise CPCAError(
            "side='cols' selects among the column terms of a ca(), whose columns are a sample, "
            "such as of species. Here, test the column terms with anova() or permutation_test()."
        )
    testers = testers_for(analysis, "cols", design)
    if not analysis.rows.model:
        return testers
    if design.source.given is not None:
        raise CPCAError("The rows and the columns are both permuted, so permutations is a count.")
    return testers + testers_for(analysis, "rows", design.for_the_other_side())


def forward_select(
    testers: Testers, within: Selection, alpha: float, cap: bool
) -> tuple[Step, dict[int, Step]]:
    """The test of all the first tester's terms together, and by term the steps that were tried.

    `within` is a part of the other side. A second tester permutes that, and the larger p counts.
    """
    analysis = testers[0].analysis
    side = testers[0].side
    other = testers[0].other
    limit = testers[0].limit
    if not side.model or limit:
        raise CPCAError(
            f"Cannot select terms: {limit.reason if limit else 'the row design has none'}."
        )
    if cap and {Trait.DASK, Trait.COUNTS} <= analysis.traits and analysis.cols.design.bare:
        raise CPCAError("Counts on Dask input have no adjusted R² for a cap. Pass cap=False.")
    across = selected_space(other, within)
    data = SideData(analysis, side, across)
    holds_error = within.residual or bool(set(within.terms) & set(other.error_terms))

    def shares_of(terms: list[int]) -> tuple[float, float]:
        if side is analysis.rows:
            return rsquared(analysis, terms, across)
        # A table with a column design has no adjusted R².
        return float(ratio(data.part(side.span(terms, side.fixed)).ss, analysis.total_ss)), np.nan

    def step(terms: list[int], chosen: list[int]) -> Step:
        question = testers[0].step(terms, chosen)
        outcomes = testers[0].run([question], across)
        for tester in testers[1:] if not holds_error else ():
            outcomes += tester.run([tester.comparison(within, 1)], Subspace.of(question.tested))
        p = np.max([outcome.p for outcome in outcomes])
        stop = "not significant" if p > alpha else ""
        for outcome in reversed(outcomes):
            if isinstance(outcome.method, NoTest):
                stop = outcome.description
        shares = shares_of(chosen + terms)
        own = outcomes[0]
        test = Step(question.tested.shape[1], *shares, own.f, p, stop=stop, doubts=own.doubts)
        return test._replace(df_num=float(own.df_num), df_den=float(own.df_den))

    def merit(terms: list[int]) -> float:
        """Ranks models as adjusted R² does, and is defined for counts too."""
        rest = side.rest(side.fixed + terms)
        return -data.part(rest).ss / side.df(rest)

    with progress(None, "steps") as advance:
        whole = step(side.model, [])
        advance(1)
        steps = dict[int, Step]()
        while not whole.stop:
            chosen = [k for k, tried in steps.items() if tried.selected]
            left = [
                k
                for k in side.model
                if k not in chosen and side.span([k], side.fixed + chosen).width
            ]
            ready = [
                k
                for k in left
                if k not in steps
                and not any(side.terms[j].factors < side.terms[k].factors for j in left)
            ]
            if not ready:
                break
            best = max(ready, key=lambda k: merit([*chosen, k]))
            best_step = step([best], chosen)
            advance(1)
            over = cap and best_step.rsquared_adj > whole.rsquared_adj + ROUNDING
            stop = "over the cap" if over and not best_step.stop else best_step.stop
            steps[best] = best_step._replace(selected=not stop, stop=stop)
            if stop and not np.isnan(
                best_step.p
            ):  # a term without a test says nothing of the others
                break
    return whole, steps
