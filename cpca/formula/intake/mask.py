"""The one mask of rows that serves responses, designs and weights alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError, counted, listing, show, warn
from cpca.formula.designs.encoder import ordinary_factors
from cpca.formula.designs.variables import Namespace
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.terms import Terms
from cpca.linalg.arrays import Array


@dataclass(frozen=True)
class Gaps:
    """The rows that cannot be analysed, among some that were supplied."""

    missing: Mapping[str, Array]  # by variable
    absent: Array  # complete, but with a frequency of 0

    @classmethod
    def find(
        cls,
        responses: Mapping[str, Array],
        names: Namespace,
        designs: Sequence[Terms],
        weights: RowWeights,
    ) -> Gaps:
        missing = dict(responses)
        vectors = weights.vectors(names.table, names.axis)
        factors = (f for terms in designs for f in ordinary_factors(terms) + terms.error_factors)
        slopes = (factor for terms in designs for factor in terms.slope_factors)
        by_factor = [names.missing(factor) for factor in (*factors, *slopes)]
        for masks in (*by_factor, {name: np.isnan(vector) for name, vector in vectors.items()}):
            missing |= {name: missing.get(name, False) | mask for name, mask in masks.items()}
        missing = {name: mask for name, mask in missing.items() if mask.any()}
        absent = vectors.get("freq_weights", np.ones(len(names.axis))) == 0
        return cls(
            missing, absent & ~np.any([np.zeros(len(absent), bool), *missing.values()], axis=0)
        )

    @property
    def incomplete(self) -> Array:
        return np.any([np.zeros(len(self.absent), bool), *self.missing.values()], axis=0)

    @property
    def dropped(self) -> Array:
        return self.incomplete | self.absent

    def tally(self, labels: pd.Index) -> Tally:
        lacking = Counter({name: int(mask.sum()) for name, mask in self.missing.items()})
        first = labels[self.incomplete][:1].tolist() if lacking else []
        return Tally(
            len(labels), int(self.incomplete.sum()), int(self.absent.sum()), lacking, first
        )


@dataclass(frozen=True)
class Tally:
    """How many rows went, and why. The tallies of Dask's partitions add up."""

    total: int
    incomplete: int
    absent: int
    lacking: Counter[str]
    first: list[Any]  # the label of the first incomplete row, if there is one

    def __add__(self, other: Tally) -> Tally:
        return Tally(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def dropped(self) -> str:
        """The sentence about the incomplete rows, if there are any."""
        if not self.incomplete:
            return ""
        names = listing(name for name, _ in self.lacking.most_common())
        return (
            f"Dropped {self.incomplete:,} of {counted(self.total, 'row')} for missing values "
            f"in {names}."
        )

    def notes(self, policy: str, remedy: str, doubt: str = "") -> list[str]:
        """Apply the policy for missing values, and say what it did. `remedy` is the method's."""
        names = listing(name for name, _ in self.lacking.most_common())
        notes = []
        if self.total == 0:
            raise CPCAError("The responses have no rows.")
        if self.incomplete and policy == "raise":
            raise CPCAError(
                f"{counted(self.incomplete, 'row')} with missing values, in {names}; the first is "
                f"{show(self.first[0])}. " + (doubt or "Fill them in, or drop those rows.")
            )
        if self.incomplete == self.total:
            remedy = f"Leave out the empty variables. {remedy}".strip()
            raise CPCAError(f"Every row has a missing value, in {names}. {doubt or remedy}")
        if self.incomplete + self.absent == self.total:
            raise CPCAError("freq_weights is zero everywhere. At least one entry must be positive.")
        if self.incomplete:
            is_many = self.incomplete > self.total / 10
            notes.append(f"{self.dropped} {remedy}".strip() if is_many else self.dropped)
        if self.incomplete > self.total / 2:
            warn(notes[-1])
        if doubt:
            warn(doubt)
            notes.append(doubt)
        if self.absent:
            notes.append(f"Left out {counted(self.absent, 'row')} with freq_weights of 0.")
        return notes
