"""A hypothesis as axes of a side's basis, in the form that each tester needs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from cpca.linalg.arrays import Array
from cpca.linalg.basis import complement


class Question(Protocol):
    """What the two forms have in common."""

    @property
    def tested(self) -> Array: ...

    def after(self, components: Array) -> Self:
        """The test of the first component that these leave."""


@dataclass(frozen=True)
class Comparison:
    """Three orthogonal sets of axes, which together make the model whose residual is the error.

    A test of many terms holds one of these for each, so it keeps only what it cannot work out.
    """

    given: Array | None  # the reduced model's axes; None for all but the tested ones
    tested: Array
    is_whole: bool  # the model has every other axis too
    first_only: bool = False  # test the first component, not the whole sum of squares
    is_within: bool = False  # the reduced model also holds an absorbed factor's bulk

    @classmethod
    def in_whole_model(cls, reduced: Array, tested: Array) -> Self:
        is_all = reduced.shape[1] + tested.shape[1] == len(tested)
        return cls(None if is_all else reduced, tested, is_whole=True)

    @property
    def df(self) -> int:
        return 1 if self.first_only else self.tested.shape[1]

    @property
    def reduced(self) -> Array:
        return complement(self.tested) if self.given is None else self.given

    @property
    def free(self) -> Array:
        """All the axes outside the reduced model."""
        return self.tested if self.given is None else complement(self.given)

    @property
    def others(self) -> Array:
        """The model's axes beyond the reduced and the tested ones."""
        if not self.is_whole or self.given is None:
            return self.tested[:, :0]
        return complement(np.hstack([self.given, self.tested]))

    @property
    def unused(self) -> Array:
        """The axes outside the model, which count as error."""
        if self.is_whole:
            return self.tested[:, :0]
        return complement(np.hstack([self.reduced, self.tested]))

    def after(self, components: Array) -> Self:
        tested = self.tested @ complement(self.tested.T @ components)
        reduced = np.hstack([self.reduced, components])
        return replace(self, given=reduced, tested=tested, first_only=True)


@dataclass(frozen=True)
class UnitComparison:
    """Axes that are tested against the errors of their own strata."""

    tested: Array
    moved: Array  # for each tested axis, the same before it was freed of later strata's terms
    homes: tuple[int, ...]  # the strata of the terms
    above: int  # how many Error() terms it is adjusted for
    reduced: Array  # axes for the terms that it is adjusted for, beyond those
    first_only: bool = False

    @property
    def df(self) -> int:
        return 1 if self.first_only else self.tested.shape[1]

    def after(self, components: Array) -> Self:
        left = complement(self.tested.T @ components)
        reduced = np.hstack([self.reduced, self.tested @ complement(left)])
        tested = self.tested @ left
        return replace(
            self, tested=tested, moved=self.moved @ left, reduced=reduced, first_only=True
        )
