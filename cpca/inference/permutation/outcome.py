"""What a permutation test gives: its scheme and its p-value, or why there is no test."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from cpca.inference.permutation.rearrangements import Draws
from cpca.linalg.arrays import Array
from cpca.linalg.tolerances import NEGLIGIBLE


class Scheme(Enum):
    """What is done to the data. The values are only the names that a table prints."""

    # The residuals of the reduced model change places (Freedman and Lane 1983).
    FREEDMAN_LANE = "Freedman-Lane"
    # The predictors change places, and are freed of the reduced model again (ter Braak 2022).
    PREDICTORS = "residualised predictors"
    # Reordering leaves a mean in place, so these two test it by changing signs.
    SIGNS = "sign flips"
    FLIPPED_PREDICTORS = "sign flips of residualised predictors"
    # In a very small Error() stratum, all its terms move together and are fitted again.
    REFITTED = "Freedman-Lane in the stratum"
    # Where spreads may differ.
    STUDENTISED_SIGNS = "studentised sign flips"
    WELCH = "Welch's statistic"
    # For a mixed model.
    SCORE_SIGNS = "sign flips of scores"
    # For components that no design constrains.
    CELL_SIGNS = "sign flips of each response"

    @property
    def reorders(self) -> bool:
        return self in (Scheme.FREEDMAN_LANE, Scheme.PREDICTORS, Scheme.WELCH)

    @property
    def moves_predictors(self) -> bool:
        return self in (Scheme.PREDICTORS, Scheme.FLIPPED_PREDICTORS)


class Move(NamedTuple):
    scheme: Scheme
    what: str  # for the reader, such as "whole subject in strata"


@dataclass(frozen=True)
class NoTest:
    reason: str
    is_skipped: bool = False  # it could have been run, but could not have been significant


class Doubts(NamedTuple):
    """What the data show that makes a p too small."""

    unequal_spread: bool = False
    varying_among: str = ""  # the units among which the effect differs


NO_DOUBTS = Doubts()


@dataclass(frozen=True)
class Outcome:
    method: tuple[Move, ...] | NoTest  # blocks of variables may each move in their own way
    f: float = np.nan
    p: float = np.nan
    least_p: float = np.nan
    null: Array = field(default_factory=lambda: np.zeros(0))  # the permuted values of `f`
    arrangements: int | None = None  # how many there are, if all were taken
    doubts: Doubts = NO_DOUBTS
    error: str = ""  # with Error() terms, the line that it is tested against
    df_num: float = np.nan  # those that F is scaled by; p does not come from them
    df_den: float = np.nan

    @property
    def description(self) -> str:
        """For the `scheme` column. Nothing is decided by this text."""
        if isinstance(self.method, NoTest):
            verdict = "not run" if self.method.is_skipped else "no test"
            return f"{verdict}: {self.method.reason}"
        text = " and ".join(f"{scheme.value}, {what}" for scheme, what in self.method)
        if self.arrangements is not None:
            text += f", all {self.arrangements:,} arrangements"
            if len(self.null) + 1 < self.arrangements:
                text += f", of which {len(self.null) + 1:,} have a statistic"
        return text


def judged(moves: list[Move], draws: Draws[Any], observed: float, permuted: Array) -> Outcome:
    """p = (1 + count) / (1 + permutations), and the least that it could have been.

    A draw without a statistic, in which the term fell within the others, does not count.
    """
    null = permuted[~np.isnan(permuted)]
    every = np.append(observed, null)
    p = float(np.mean(reaches(every, observed)))
    method = tuple(dict.fromkeys(moves))
    if not draws.is_complete:
        return Outcome(method, observed, p, 1 / len(every), null)
    least_p = float(np.mean(reaches(every, every.max())))
    return Outcome(method, observed, p, least_p, null, draws.size + 1)


def reaches(permuted: Array, observed: Array | float) -> Array:
    """Ties count, up to rounding."""
    return np.asarray(permuted >= observed - NEGLIGIBLE * np.abs(observed))


def in_sequence(outcomes: list[Outcome]) -> list[Outcome]:
    """Components are tested until the first failure, so no p is below an earlier one."""
    floors = np.maximum.accumulate([outcome.p for outcome in outcomes])
    return [replace(outcome, p=p) for outcome, p in zip(outcomes, floors, strict=True)]
