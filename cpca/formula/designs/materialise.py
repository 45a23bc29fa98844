"""Checked variables to a design matrix. formulaic decides the coding and multiplies it out."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import contrasts as codings
from scipy import sparse

from cpca.errors import CPCAError, explained
from cpca.formula.designs.coding import SPARSE_FROM, Coding
from cpca.formula.designs.named_codings import formulaic_coding
from cpca.formula.text.terms import Factor, Product
from cpca.linalg.arrays import MAX_COLUMNS, Array, Matrix, check_fits, dense, side_by_side
from cpca.linalg.groups import membership


@dataclass(frozen=True)
class Materialised:
    matrix: Matrix
    names: list[str]
    columns: list[range]  # for each product


@dataclass(frozen=True)
class Plan:
    """The products of a design in their order, and what each factor is."""

    products: Sequence[Product]
    codings: Mapping[Factor, Coding]
    is_sparse: bool
    full: bool = False  # a column for every level, even where that repeats the intercept
    spliced: Factor | None = None  # formulaic is spared its indicators, which it makes one by one

    @classmethod
    def checked(
        cls,
        products: Sequence[Product],
        known: Mapping[Factor, Coding],
        rows: int,
        lazy: bool,
        full: bool = False,
    ) -> Plan:
        """Refuse a design too large to analyse, before any of it is built.

        The methods that ask for a `full` one take any number of numeric columns.
        """
        widths = [math.prod(known[f].width for f in p if f in known) for p in products]
        coded = [
            any(known[f].levels is not None or known[f].is_sparse for f in p if f in known)
            for p in products
        ]
        total = sum(widths)
        is_sparse = not lazy and rows * total > 1e6
        is_sparse &= sum(w for w, c in zip(widths, coded, strict=True) if c) >= SPARSE_FROM
        lone = [p[0] for p in products if has_indicators(p, products, known)]
        largest = max(lone, key=lambda factor: known[factor].width, default=None)
        levels = known[largest].width if largest and is_sparse else 0
        # The engine absorbs one such factor, whatever its size. One of single rows is a slip.
        spliced = largest if SPARSE_FROM <= levels <= max(0.9 * rows, MAX_COLUMNS) else None
        if total:
            widest = ":".join(factor.text for factor in products[int(np.argmax(widths))])
            blame = f"The term {widest!r} makes {max(widths):,} columns; is it an ID?"
            unabsorbed = total - levels if spliced else total
            if full:
                unabsorbed -= sum(w for w, c in zip(widths, coded, strict=True) if not c)
            if unabsorbed > MAX_COLUMNS:
                raise CPCAError(
                    f"The design would have {rows:,} rows and {total:,} columns "
                    f"({8e-9 * rows * total:,.1f} GB), and the limit is {MAX_COLUMNS:,} columns. "
                    + blame
                )
            if not (is_sparse or lazy):
                check_fits(rows * total, f"A design of {rows:,} x {total:,}", blame)
        return cls(products, known, is_sparse, full, spliced)

    def build(
        self, values: Mapping[Factor, Array], rows: int, sum_coded: bool = False
    ) -> Materialised:
        """`sum_coded` makes every contrast sum to zero, as type 3 sums of squares require."""
        if self.spliced is not None:
            return self._with_indicators(self.spliced, values, rows, sum_coded)
        if self._has_main_effects_only:
            return self._side_by_side(values, rows, sum_coded)
        keys = {factor: f"f{number}" for number, factor in enumerate(self.codings)}
        names: dict[str, str] = {}
        context = {
            key: FactorValues(
                values[factor],
                kind="numerical" if self.codings[factor].levels is None else "categorical",
                spans_intercept=self.codings[factor].levels is not None
                and self.codings[factor].spans_intercept,
                encoder=partial(self._encode, factor, key, names, sum_coded),
            )
            for factor, key in keys.items()
        }
        terms = [_term(product, keys) for product in self.products]
        spec = ModelSpec(
            SimpleFormula(list(dict.fromkeys(terms)), _ordering="none"),
            output="sparse" if self.is_sparse else "numpy",
            na_action="ignore",
            ensure_full_rank=not self.full,
        )
        with explained("Cannot build the design"):
            built = PandasMaterializer(_no_columns(rows), context).get_model_matrix(spec)
        return self._arranged(built, terms, names)

    @property
    def _has_main_effects_only(self) -> bool:
        is_plain = all(
            len(product) == 1 and product[0] in self.codings for product in self.products[1:]
        )
        return list(self.products[:1]) == [()] and is_plain

    def _side_by_side(
        self, values: Mapping[Factor, Array], rows: int, sum_coded: bool
    ) -> Materialised:
        """Beside an intercept, main effects leave formulaic nothing to decide or multiply."""
        blocks = [np.ones((rows, 1))]
        names = ["Intercept"]
        columns = [range(1)]
        for (factor,) in self.products[1:]:
            reduced = self.codings[factor].spans_intercept and not self.full
            block, labels = self._columns(factor, values[factor], reduced, sum_coded)
            columns.append(range(len(names), len(names) + len(labels)))
            blocks = [*blocks, block]
            names = names + labels
        held = sparse.csr_array if self.is_sparse else dense
        return Materialised(side_by_side([held(block) for block in blocks]), names, columns)

    def _with_indicators(
        self, factor: Factor, values: Mapping[Factor, Array], rows: int, sum_coded: bool
    ) -> Materialised:
        """formulaic codes the factor as if it had two levels, and so says if one is dropped."""
        coding = self.codings[factor]
        place = list(self.products).index((factor,))
        codings = {**self.codings, factor: replace(coding, levels=pd.RangeIndex(2))}
        small = replace(self, codings=codings, spliced=None)
        built = small.build({**values, factor: np.zeros(rows, int)}, rows, sum_coded)
        stand_in = built.columns[place]
        table, labels = self._contrasts(factor.text, coding, len(stand_in) == 1, sum_coded)
        indicators = membership(values[factor])
        indicators.resize(rows, coding.width)
        before = built.matrix[:, : stand_in.start]
        after = built.matrix[:, stand_in.stop :]
        matrix = side_by_side([before, indicators @ sparse.csr_array(table), after])
        more = len(labels) - len(stand_in)
        later = [range(span.start + more, span.stop + more) for span in built.columns[place + 1 :]]
        columns = [*built.columns[:place], range(stand_in.start, stand_in.stop + more), *later]
        names = [*built.names[: stand_in.start], *labels, *built.names[stand_in.stop :]]
        return Materialised(matrix, names, columns)

    def _arranged(self, built: Any, terms: list[Any], names: dict[str, str]) -> Materialised:
        """Give each product its columns; a term that is also a condition gets them twice."""
        columns_of = {entry.term: entry.columns for entry in built.model_spec.structure}
        places = {name: k for k, name in enumerate(c for cs in columns_of.values() for c in cs)}
        order: list[str] = []
        columns = []
        for term in terms:
            columns.append(range(len(order), len(order) + len(columns_of[term])))
            order += columns_of[term]
        matrix = built.__wrapped__
        if len(order) > len(places):
            matrix = matrix[:, [places[name] for name in order]]
        plain = [re.sub(r"f\d+\[\w+\]", lambda match: names[match[0]], name) for name in order]
        matrix = sparse.csr_array(matrix, dtype=float) if self.is_sparse else dense(matrix)
        return Materialised(matrix, plain, columns)

    def _encode(
        self,
        factor: Factor,
        key: str,
        names: dict[str, str],
        sum_coded: bool,
        values: Any,
        reduced_rank: bool,
        **_: Any,
    ) -> Any:
        matrix, labels = self._columns(factor, values.__wrapped__, reduced_rank, sum_coded)
        fields = [f"{'r' if reduced_rank else 'c'}{k}" for k in range(len(labels))]
        names.update({f"{key}[{field}]": x for field, x in zip(fields, labels, strict=True)})
        matrix = sparse.csc_matrix(matrix) if self.is_sparse else dense(matrix)
        return FactorValues({field: matrix[:, k] for k, field in enumerate(fields)})

    def _columns(
        self, factor: Factor, values: Matrix, reduced: bool, sum_coded: bool
    ) -> tuple[Matrix, list[str]]:
        coding = self.codings[factor]
        if coding.levels is not None:
            with explained(f"Cannot code {factor.text!r}"):
                table, labels = self._contrasts(factor.text, coding, reduced, sum_coded)
            matrix = sparse.csr_array(table)[values] if self.is_sparse else table.T[:, values].T
            return matrix, labels
        if coding.names is None:
            return values, [factor.text]
        return values, [n if coding.labelled else f"{factor.text}[{n}]" for n in coding.names]

    def _contrasts(
        self, name: str, coding: Coding, reduced: bool, sum_coded: bool
    ) -> tuple[Matrix, list[str]]:
        levels = list(coding.levels)  # type: ignore[arg-type]
        if reduced and len(levels) == 1:
            return np.zeros((1, 0)), []
        chosen = formulaic_coding(coding.contrasts, levels, name)
        if sum_coded and self.is_sparse and isinstance(chosen, codings.TreatmentContrasts):
            # centring would fill the matrix
            chosen = codings.SumContrasts()
            sum_coded = False
        if coding.contrasts is None and not self.is_sparse:
            table = np.eye(len(levels))[:, int(reduced) :]  # treatment coding needs no labels
        else:
            table = chosen.get_coding_matrix(levels, reduced_rank=reduced, sparse=self.is_sparse)
        if not self.is_sparse or (sum_coded and reduced):
            table = dense(table)
            table = table - table.mean(axis=0) if sum_coded and reduced else table
        if table.shape[0] != len(levels):
            raise CPCAError(
                f"The contrasts of {name!r} need a row for each of {len(levels)} levels."
            )
        pattern = chosen.get_factor_format(levels, reduced_rank=reduced)
        fields = chosen.get_coding_column_names(levels, reduced_rank=reduced)
        return table, [pattern.format(name=name, field=field) for field in fields]


def has_indicators(
    product: Product, products: Sequence[Product], codings: Mapping[Factor, Coding]
) -> bool:
    """Whether this is a factor in the default coding, which no other term holds."""
    coding = codings.get(product[0]) if len(product) == 1 else None
    if coding is None or coding.levels is None or coding.contrasts is not None:
        return False
    return coding.spans_intercept and sum(product[0] in other for other in products) == 1


@lru_cache(maxsize=4)
def _no_columns(rows: int) -> pd.DataFrame:
    """formulaic asks its table only for the number of rows."""
    return pd.DataFrame(index=pd.RangeIndex(rows))


def _term(product: Product, keys: Mapping[Factor, str]) -> Any:
    factors = [
        FormulaicFactor(keys.get(f, f.text), eval_method="lookup" if f in keys else "literal")
        for f in product
    ]
    return FormulaicTerm(factors or [FormulaicFactor("1", eval_method="literal")])
