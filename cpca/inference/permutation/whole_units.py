"""The test of a term under Error(), or where spreads may differ.

`Planner.plan` chooses among the first three schemes, unless `UnitTester._outcome` takes the last.

    PREDICTORS      The units of the term's stratum change places, within the units that hold them
                    (Anderson and ter Braak 2003). A part that spans several strata is split into a
                    piece for each, and each piece moves in its own way.
    SIGNS           Where the units are not exchangeable, since a sign leaves every row where it is:
                    for the mean, for the units' own slopes, and for a term within `clusters=`.
                    Studentised, it serves for equal_var=False, and for units that are unalike.
    REFITTED        Either move, of all the stratum's terms together, where the design is so small
                    that moving one of them would tie with the observed statistic.
    WELCH           For equal_var=False, if the model is one factor and nothing else.

`PermutationDesign.moving_units` says where a unit may go, and `signs_of_units` what shares a sign.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from cpca.arguments import TestType
from cpca.engine.error_strata import ErrorStrata, StratumHypothesis
from cpca.engine.limits import Offer
from cpca.inference.diagnostics.unequal_spread import Finding, SpreadCheck
from cpca.inference.permutation.comparisons import UnitComparison
from cpca.inference.permutation.outcome import Move, NoTest, Outcome, Scheme, judged
from cpca.inference.permutation.statistics.base import evaluated
from cpca.inference.permutation.statistics.studentised import as_f
from cpca.inference.permutation.statistics.welch import WelchStatistic
from cpca.inference.permutation.tester import Tester
from cpca.inference.permutation.unit_plans import Plan, Planner
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.groups import is_nested, like_rows
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ROUNDING


class UnitTester(Tester[UnitComparison]):
    needs = (Offer.PERMUTING_A_SIDE, Offer.MOVING_UNITS)

    @cached_property
    def error_strata(self) -> ErrorStrata:
        if self.side is self.analysis.rows:
            return self.analysis.error_strata
        return ErrorStrata(self.side)

    def step(self, terms: list[int], chosen: list[int]) -> UnitComparison:
        return self._against(terms, self.side.fixed + chosen, whole=len(terms) > 1)

    def _against(
        self, terms: list[int], given: list[int], typ: TestType = 2, whole: bool = False
    ) -> UnitComparison:
        """The test of `terms` after `given`. With `whole`, no Error() term is taken out first."""
        side = self.side
        error_strata = self.error_strata
        homes = tuple(sorted({side.stratum_of[k] for k in terms}))
        above = homes[0]
        if whole and not self._lies_below(terms, given, above):
            above = 0
        # A term within subjects is tested after the subjects, and one between them is not.
        units = side.error_terms[:above]
        given = [k for k in given if k not in side.error_terms] + units
        freed = error_strata.freed(terms, given)
        tested = error_strata.tested(terms, freed, typ == 3, recoded=typ == 1).axes
        # Adjusting for a term of a later stratum would make the tested axes vary within the units,
        # and then whole units could not move. So what moves is the same terms without that
        # adjustment, in the basis whose projection on the tested axes is those axes. A covariate
        # enters by its means, which do not vary within the units.
        by_means = error_strata.covariates if len(homes) == 1 else []
        not_later = [k for k in freed if side.stratum_of[k] <= homes[-1] or k in by_means]
        unadjusted = error_strata.tested(terms, not_later, typ == 3, recoded=True).axes
        moved = unadjusted @ np.linalg.pinv(tested.T @ unadjusted)
        ordinary = sorted(k for k in freed if k not in units)
        reduced = side.span(ordinary, units, typ == 3, recoded=typ == 1).axes
        return UnitComparison(tested, moved, homes, above, reduced)

    def _lies_below(self, terms: list[int], given: list[int], stratum: int) -> bool:
        """Whether the terms are free of the earlier units as they are, as in a Latin square."""
        side = self.side
        within = side.span(terms, given + side.error_terms[:stratum])
        return side.span(terms, given).equals(within)

    def _outcomes(self, comparisons: list[UnitComparison], data: SideData) -> list[Outcome]:
        error_strata = self.error_strata
        sums = [data.part(space).ss for space in error_strata.spaces]
        mean_squares = ratio(sums, error_strata.dfs, 0)
        planner = Planner(self.design, data, error_strata, mean_squares)
        outcomes = []
        for comparison in comparisons:
            space = Subspace.of(comparison.tested)
            hypothesis = error_strata.hypothesis(space, comparison.homes[0])
            outcome = self._outcome(comparison, hypothesis, planner)
            if self.side.error_terms:
                error = " + ".join(error_strata.labels[home] for home in comparison.homes)
                outcome = replace(outcome, error=error)
            if not np.isnan(outcome.f) and np.isnan(outcome.df_den):
                df_num, df_den = hypothesis.dfs(mean_squares)
                df_num = 1 if comparison.first_only else df_num
                outcome = replace(outcome, df_num=df_num, df_den=df_den)
            outcomes.append(outcome)
        return outcomes

    def _outcome(
        self, comparison: UnitComparison, hypothesis: StratumHypothesis, planner: Planner
    ) -> Outcome:
        homes = list(comparison.homes)
        if not comparison.tested.shape[1]:
            return Outcome(NoTest("0 df"))
        if not self.error_strata.dfs[homes].all():
            return Outcome(NoTest("its error has 0 df"))
        if not planner.mean_squares[homes].all():
            return Outcome(NoTest("no residual variation"))
        if not self.design.equal_var:
            groups = self._plain_groups(comparison, planner.data)
            if groups is not None:
                return self._by_welch(planner.data, groups)
        plan = planner.plan(comparison, self.carries_mean(comparison.tested))
        if isinstance(plan, NoTest):
            return Outcome(plan)
        return self._by_plan(plan, comparison, hypothesis, planner)

    def _by_plan(
        self,
        plan: Plan,
        comparison: UnitComparison,
        hypothesis: StratumHypothesis,
        planner: Planner,
    ) -> Outcome:
        draws = plan.new_draws()
        observed, permuted = evaluated(plan.statistic, draws)
        outcome = judged([plan.move], draws, observed[0], permuted[:, 0])
        if not self.design.equal_var and plan.move.scheme is Scheme.STUDENTISED_SIGNS:
            return outcome
        part = planner.data.part(hypothesis.space)
        mean_square = part.leading(1).sum() if comparison.first_only else part.ss / comparison.df
        f = float(ratio(mean_square, hypothesis.error(planner.mean_squares)))  # as in anova()
        outcome = replace(outcome, f=f, null=outcome.null * ratio(f, outcome.f, 1))
        home, *later_homes = comparison.homes
        if plan.move.scheme is Scheme.PREDICTORS:
            null = as_f(outcome.null, f, comparison.df, self.error_strata.dfs[home])
            outcome = replace(outcome, null=null)
        if not later_homes:
            spread = SpreadCheck(planner.data, self.error_strata.spaces[home], home)
            outcome = replace(
                outcome, doubts=planner.doubts(plan, hypothesis, spread, Finding.of(f, outcome.p))
            )
        return outcome

    def _by_welch(self, data: SideData, groups: Array) -> Outcome:
        design = self.design.of_rows(data.individuals()[1])
        if np.bincount(groups).min() < 2:
            return Outcome(NoTest("a group of one has no spread of its own"))
        if design.blocks is not None and is_nested(design.blocks, groups):
            return Outcome(NoTest("the term is constant within the strata"))
        statistic = WelchStatistic(data, groups)
        draws = design.orders(groups, statistic.cells_each)
        observed, permuted = evaluated(statistic, draws)
        move = Move(Scheme.WELCH, self.side.name + design.words)
        outcome = judged([move], draws, observed[0], permuted[:, 0])
        return replace(outcome, df_num=groups.max(), df_den=statistic.error_df())

    def _plain_groups(self, comparison: UnitComparison, data: SideData) -> Array | None:
        """Each individual's group, if the model is one factor and nothing else."""
        side = self.side
        weights, row_of = data.individuals()
        if side.error_terms or comparison.first_only or np.ptp(weights) > ROUNDING * weights.max():
            return None
        is_whole_model = comparison.tested.shape[1] == side.basis.rank - 1 and side.design.intercept
        if not is_whole_model or self.carries_mean(comparison.tested):
            return None
        groups = like_rows(side.vectors[row_of])
        return groups if groups.max() + 1 == side.basis.rank else None
