"""Which terms of a design contain which others, by their factors alone.

Every term's reduced model asks this of every other term, so each answer is kept.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations

from cpca.engine.design import Term


class TermRelations:
    def __init__(self, terms: Sequence[Term]) -> None:
        self._terms = terms
        self._with_factor: dict[str, set[int]] = defaultdict(set)
        for k, term in enumerate(terms):
            for factor in term.factors:
                self._with_factor[factor].add(k)
        self._margins: dict[int, list[tuple[frozenset[str], int]]] = {}

    def containing(self, term: int) -> set[int]:
        """The terms that have all its factors and more, as a:b has those of a."""
        factors = self._terms[term].factors
        return {k for k in self._having(factors) if self._terms[k].factors != factors}

    @cached_property
    def contained(self) -> list[set[int]]:
        """For each term, those that it contains."""
        contained: list[set[int]] = [set() for _ in self._terms]
        for term in range(len(self._terms)):
            for k in self.containing(term):
                contained[k].add(term)
        return contained

    def margins(self, term: int) -> list[tuple[frozenset[str], int]]:
        """Each margin of a term over its categorical factors, and the first term to hold it."""
        if term not in self._margins:
            margins = self._margins_of(self._terms[term])
            self._margins[term] = [(margin, self._holder(margin)) for margin in margins]
        return self._margins[term]

    @cached_property
    def borrowed(self) -> dict[int, list[tuple[frozenset[str], int]]]:
        """The terms with margins that are held by a term which they do not contain, and those."""
        borrowed = defaultdict(list)
        for k, term in enumerate(self._terms):
            for margin, holder in self.margins(k):
                if not self._terms[holder].factors <= term.factors:
                    borrowed[k].append((margin, holder))
        return dict(borrowed)

    def _having(self, factors: frozenset[str]) -> set[int]:
        if not factors:
            return set(range(len(self._terms)))
        return set.intersection(*(self._with_factor[factor] for factor in factors))

    def _holder(self, margin: frozenset[str]) -> int:
        terms = self._terms
        having = sorted(self._having(margin))
        return next(k for k in having if terms[k].factors <= margin | terms[k].categorical)

    @staticmethod
    def _margins_of(term: Term) -> Iterator[frozenset[str]]:
        for size in range(1, len(term.categorical) + 1):
            for gone in combinations(term.categorical, size):
                yield term.factors - set(gone)
