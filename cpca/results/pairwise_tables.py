"""The table of `pairwise_test()`: pairs of levels or of cells, within each level of `by`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from cpca.arguments import Adjustment, Factors, TermLabels
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import Choice
from cpca.engine.term_spaces import Selection
from cpca.errors import CPCAError, check_choice, listing, show, warn
from cpca.formula.designs.grid import Levels
from cpca.formula.tables.labels import label_text
from cpca.inference.adjustment import adjusted
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.hypotheses import TestedPart, with_clusters_as_units
from cpca.inference.permutation.pairs import CellPair, PairData, between_cells
from cpca.linalg.arrays import Array
from cpca.linalg.groups import is_nested, numbered
from cpca.linalg.progress import each_of
from cpca.results.inference_tables import tests_table, warn_if_too_many
from cpca.results.labels import Labeller
from cpca.results.means import as_names, pair_label
from cpca.results.partition_tables import grid
from cpca.results.term_labels import selection_of


class _Variable(NamedTuple):
    text: str  # as the terms name it
    levels: Levels


class _Cell(NamedTuple):
    labels: tuple[Any, ...]  # a level of each variable
    rows: Array  # a mask

    @property
    def label(self) -> str:
        return " ".join(map(label_text, self.labels))


def pairwise_table(
    labels: Labeller,
    factors: Factors,
    by: Factors | None,
    cols: TermLabels | None,
    adjust: Adjustment,
    design: PermutationDesign,
) -> pd.DataFrame:
    check_choice("adjust", adjust, get_args(Adjustment))
    labels = Labeller(labels.study, with_clusters_as_units(labels.analysis, design))
    check_offered(Offer.PAIRS, labels.analysis.traits, "pairwise_test()")
    if design.source.given is not None:
        raise CPCAError("Each pair has other rows, so permutations must be a count.")
    names = as_names(factors)
    by_names = as_names(by)
    if not names or not all(isinstance(name, str) for name in names + by_names):
        raise CPCAError(
            "pairwise_test() takes the name of a factor, or a list of names, and so does by=."
        )
    within = selection_of(labels.analysis.cols, cols)
    if len(names) > 1 or by_names:
        return _of_cells(labels, names, by_names, within, adjust, design)
    frame = _frame(_of_levels(labels, names[0], within, design))
    frame.insert(3, "p_adj", adjusted(frame["PR(>F)"].to_numpy(), adjust))
    return frame


def _of_levels(
    labels: Labeller, factor: str, cols: Selection, design: PermutationDesign
) -> dict[str, tuple[TestedPart, float]]:
    analysis = labels.analysis
    factors = labels.study.grid.factors
    terms = {analysis.rows.terms[k].factors: k for k in analysis.rows.model}
    main_effects = {f: levels for f, levels in factors.items() if frozenset([f.text]) in terms}
    chosen = [f for f, levels in main_effects.items() if factor in (f.text, levels.name)]
    if not chosen or len(main_effects[chosen[0]]) < 2:
        raise CPCAError(
            f"{show(factor)} is no factor with a term of its own in the row design. Those are: "
            f"{listing(levels.name for levels in main_effects.values()) or 'none'}."
        )
    levels = main_effects[chosen[0]]
    choice = Choice(Selection([terms[frozenset([chosen[0].text])]], False), cols, 2)
    data = PairData(analysis)
    return {
        pair_label(*levels.labels[list(pair)]): data.among_rows(
            np.isin(levels.codes, pair), choice, design
        )
        for pair in each_of(list(combinations(range(len(levels)), 2)), "pairs")
    }


def _of_cells(
    labels: Labeller,
    names: list[str],
    by_names: list[str],
    cols: Selection,
    adjust: Adjustment,
    design: PermutationDesign,
) -> pd.DataFrame:
    compared = [_compared(labels, name) for name in names]
    held = [_held(labels, name) for name in by_names]
    resolved = [variable.levels.name for variable in compared + held]
    if len(set(resolved)) < len(resolved):
        raise CPCAError(f"A factor is named twice among {listing(names + by_names)}.")
    everything = frozenset(variable.text for variable in compared + held)
    pairs = {}
    families = []
    for family, level in enumerate(_cells(held, labels.analysis.rows.repeats > 0)):
        for first, second in combinations(_cells(compared, level.rows), 2):
            levels = zip(compared, first.labels, second.labels, strict=True)
            differing = frozenset(variable.text for variable, a, b in levels if a != b)
            key = (*level.labels, pair_label(first.label, second.label))
            pairs[key] = CellPair(first.rows, second.rows, differing, everything - differing)
            families.append(family)
    if not pairs:
        raise CPCAError(
            f"No level of {listing(by_names)} holds two levels of {listing(names)}, so there is no "
            "pair to test. Leave out by=."
        )
    data = PairData(labels.analysis)
    frame = _frame(
        {
            ": ".join(map(label_text, key)): between_cells(data, pair, cols, design)
            for key, pair in each_of(list(pairs.items()), "pairs")
        }
    )
    by_family = frame["PR(>F)"].groupby(np.array(families))
    frame.insert(3, "p_adj", by_family.transform(lambda p: adjusted(p.to_numpy(), adjust)))
    warn_if_too_many(frame, by_family.count().max(), adjust, design.source.count)
    by_name = dict(zip(frame.index, pairs.values(), strict=True))
    untested = {name: by_name[name] for name in frame.index[frame["PR(>F)"].isna()]}
    _warn_of_untested(untested, design, bool(labels.analysis.rows.error_terms))
    if held:
        index_names = (*resolved[len(compared) :], "contrast")
        frame.index = grid(dict.fromkeys(pairs, ()), [], index_names).index
    return frame


def _frame(by_pair: dict[str, tuple[TestedPart, float]]) -> pd.DataFrame:
    tests = {(label,): test for label, (test, _) in by_pair.items()}
    frame = tests_table(tests, ("contrast",), "pairwise_test").drop(columns=["df", "sum_sq"])
    frame.insert(1, "rsquared", [share for _, share in by_pair.values()])
    return frame


def _compared(labels: Labeller, name: str) -> _Variable:
    rows = labels.analysis.rows
    in_model = {text for k in rows.model for text in rows.terms[k].factors}
    factors = {f: levels for f, levels in labels.study.grid.factors.items() if f.text in in_model}
    for factor, levels in factors.items():
        if name in (factor.text, levels.name):
            return _Variable(factor.text, levels)
    raise CPCAError(
        f"{show(name)} is no factor of the row model. Those are: "
        f"{listing(levels.name for levels in factors.values()) or 'none'}. Write a numeric "
        "variable as C(x) in the formula, or test within each of its values with by=."
    )


def _held(labels: Labeller, name: str) -> _Variable:
    """It only chooses rows, so any variable of the data will do."""
    study = labels.study
    for factor, levels in study.grid.factors.items():
        if name in (factor.text, levels.name):
            return _Variable(factor.text, levels)
    levels_in_design = study.grid.levels(name)
    if levels_in_design is not None:
        return _Variable(name, levels_in_design)
    if name in study.columns and name not in study.table:
        raise CPCAError(
            f"{show(name)} describes the responses, and by= takes variables of the rows. To test "
            "within a column term, pass it as cols=."
        )
    return _Variable(name, Levels.of(name, study.variable(name, "by")))


def _cells(variables: Sequence[_Variable], rows: Array) -> Iterator[_Cell]:
    """Those that have some of these rows, the last variable varying fastest."""
    if not variables:
        yield _Cell((), rows)
        return
    levels = variables[0].levels
    for code in np.unique(levels.codes[rows]):
        for cell in _cells(variables[1:], rows & (levels.codes == code)):
            yield _Cell((levels.labels[code], *cell.labels), cell.rows)


def _is_between(pair: CellPair, blocks: Array | None) -> bool:
    kept = pair.first | pair.second
    return blocks is not None and is_nested(numbered(blocks[kept]), pair.first[kept])


def _warn_of_untested(
    pairs: dict[str, CellPair], design: PermutationDesign, has_units: bool
) -> None:
    apart = [name for name, pair in pairs.items() if _is_between(pair, design.blocks)]
    others = [name for name in pairs if name not in apart]
    if others and has_units:
        warn(
            f"There is no test of {listing(others, 3)}, and the scheme column says why. If only a "
            "few units have rows in both cells, leave those units out with subset=, so that the "
            "pair is tested between the others."
        )
    if apart:
        warn(
            f"No stratum holds both cells of {listing(apart, 3)}, so permuting within strata "
            "cannot test them. If the strata are subjects or plots, pass them as clusters= in "
            "place of strata=, which tests pairs between them too."
        )
