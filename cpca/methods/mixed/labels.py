"""The labels of a mixed model, and the terms that users name by them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from cpca.arguments import TermLabels, TestType
from cpca.engine.anova_lines import RESIDUAL, lines
from cpca.engine.mixed.design import MixedDesign
from cpca.engine.scaling import Scaling
from cpca.errors import CPCAError, check_choice, listing
from cpca.inference.mixed.fixed_hypothesis import FixedHypothesis
from cpca.linalg.arrays import Array
from cpca.results.labels import Labeller
from cpca.results.term_labels import selection_of


class Named(NamedTuple):
    fixed: list[int]
    random: list[int]
    residual: bool


@dataclass(frozen=True)
class MixedLabeller(Labeller):
    """`analysis` is that of the fixed terms."""

    design: MixedDesign
    units: dict[str, pd.Index]  # the labels of each grouping's units
    sizes: Array  # what each response was divided by
    scale: Scaling

    @property
    def fixed_terms(self) -> list[int]:
        """Those that get a test."""
        rows = self.analysis.rows
        return [k for k in rows.model if rows.terms[k].factors]

    def each_response(self, values: Array, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, self.study.cols.labels, copy=True)

    def named(self, labels: TermLabels | None) -> Named:
        """A grouping's name stands for all its random terms."""
        if labels is None:
            return Named(self.fixed_terms, [], False)
        given = [labels] if isinstance(labels, str) or not np.iterable(labels) else list(labels)
        terms = self.design.terms
        random = []
        others = []
        for label in given:
            key = _key(str(label))
            own = [k for k, t in enumerate(terms) if key in (_key(t.label), _key(t.grouping))]
            random += own
            if not own:
                others.append(label)
        if random and not others:
            return Named([], sorted(set(random)), False)
        try:
            selection = selection_of(self.analysis.rows, others)
        except CPCAError as error:
            raise CPCAError(
                f"{error} The random terms are {listing(term.label for term in terms)}."
            ) from None
        return Named(selection.terms, sorted(set(random)), selection.residual)

    def hypotheses(
        self, tested: Iterable[TermLabels | None], typ: TestType
    ) -> list[FixedHypothesis]:
        """That each of these sets of fixed terms has no effect."""
        check_choice("typ", typ, get_args(TestType))
        rows = self.analysis.rows
        sets = [self._fixed(labels) for labels in tested]
        lines(self.analysis, rows, typ)  # for the warnings of type 3
        return [FixedHypothesis.of(rows, terms, typ) for terms in sets]

    def _fixed(self, labels: TermLabels | None) -> list[int]:
        rows = self.analysis.rows
        named = self.named(labels)
        if named.random or named.residual or not named.fixed:
            choices = listing(rows.terms[k].label for k in self.fixed_terms) or "none"
            raise CPCAError(
                f"Only fixed terms have tests, and no random term or {RESIDUAL}. This model's are: "
                f"{choices}."
            )
        return named.fixed


def _key(label: str) -> str:
    """Free of spaces and outer brackets, and of an intercept that goes without saying."""
    return re.sub(r"^1\+", "", re.sub(r"[\s`]", "", label).removeprefix("(").removesuffix(")"))
