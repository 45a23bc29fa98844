"""What the two testers of a side's terms have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from cpca.arguments import TestType
from cpca.engine.anova import reported_width
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, check_offered, limit_on
from cpca.engine.side import Side
from cpca.engine.term_spaces import Selection, reduced_model
from cpca.inference.permutation.comparisons import Question
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.outcome import NoTest, Outcome
from cpca.inference.permutation.statistics.data_forms import side_data
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ALIASED

Form = TypeVar("Form", bound=Question)


class Tester(ABC, Generic[Form]):
    """Runs the tests of one side. Comparisons within one subspace of the other share the work."""

    needs: tuple[Offer, ...] = (Offer.PERMUTING_A_SIDE,)

    def __init__(self, analysis: ExternalAnalysis, side: Side, design: PermutationDesign) -> None:
        check_offered(Offer.PERMUTATION, analysis.traits, "A permutation test")
        self.analysis = analysis
        self.side = side
        self.other = analysis.cols if side is analysis.rows else analysis.rows
        self.design = design
        limits = (limit_on(offer, analysis.traits_with(side), side.name) for offer in self.needs)
        self.limit = next(filter(None, limits), None)

    def run(self, comparisons: list[Form], across: Subspace) -> list[Outcome]:
        """Each comparison's test, within this subspace of the other side."""
        if self.limit:
            return [Outcome(NoTest(self.limit.reason))] * len(comparisons)
        if not self.other.df(across):
            return [Outcome(NoTest("0 df"))] * len(comparisons)
        outcomes = self._outcomes(comparisons, side_data(self.analysis, self.side, across))
        width = reported_width(self.other, across)
        return [
            replace(outcome, df_num=outcome.df_num * width, df_den=outcome.df_den * width)
            for outcome in outcomes
        ]

    def comparison(self, selection: Selection, typ: TestType) -> Form:
        """Of some terms with the reduced model that this type of sums of squares gives them."""
        terms = selection.terms
        if terms == self.side.model:
            return self._against(terms, self.side.fixed, whole=selection.whole)
        return self._against(terms, reduced_model(self.side, terms, typ), typ)

    def carries_mean(self, tested: Array) -> bool:
        """Reordering leaves the mean in place, so a term that carries it needs sign flips."""
        masses = self.side.metric.masses
        mean = self.side.basis.read(masses[:, None])[:, 0]
        return bool(np.linalg.norm(tested.T @ mean) > ALIASED * np.sqrt(abs(masses.sum())))

    @abstractmethod
    def step(self, terms: list[int], chosen: list[int]) -> Form:
        """The comparison at one step of a forward selection."""

    @abstractmethod
    def _against(
        self, terms: list[int], given: list[int], typ: TestType = 2, whole: bool = False
    ) -> Form:
        """`whole` stands for the model as it is fitted, over all the strata."""

    @abstractmethod
    def _outcomes(self, comparisons: list[Form], data: SideData) -> list[Outcome]: ...
