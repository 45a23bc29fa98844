"""The tables of tests, of selection and of cross-validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import pandas as pd

from cpca.arguments import TermLabels, TestType
from cpca.engine.external import ExternalAnalysis
from cpca.errors import CPCAError, check_choice
from cpca.inference.forward_selection import forward_select
from cpca.inference.multivariate import criteria, mv_test
from cpca.inference.permutation_schemes import Tester
from cpca.inference.permutation_tests import Tested, by_component, by_model, by_term
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.subspace import Subspace
from cpca.results.partition_tables import grid
from cpca.results.term_labels import choice_of, selection_label

CRITERIA = ["value", "F", "df_num", "df_denom", "PR(>F)"]


class NullDistributions(dict[str, list[float]]):
    """The permuted statistics, carried in a table's `attrs` for plotting."""

    def __deepcopy__(self, memo: Any) -> NullDistributions:
        return self  # pandas would copy it at every operation on the table


def criteria_table(roots: Array, p: int, q: int, error_df: int) -> pd.DataFrame:
    table = criteria(roots, p, q, error_df)
    return pd.DataFrame(list(table.values()), pd.Index(list(table), name="statistic"), CRITERIA)


def multivariate_table(analysis: ExternalAnalysis, typ: TestType) -> pd.DataFrame:
    table = {
        (row.label, col.label, name): criterion
        for row, col, found in mv_test(analysis, typ)
        for name, criterion in found.items()
    }
    return grid(table, CRITERIA, ("rows", "cols", "statistic"))


def permutation_table(
    testers: list[Tester], by: str, typ: TestType, rows: TermLabels | None, cols: TermLabels | None
) -> pd.DataFrame:
    check_choice("by", by, ("model", "term", "component"))
    check_choice("typ", typ, get_args(TestType))
    analysis = testers[0].analysis
    if by == "term":
        if rows is not None or cols is not None:
            raise CPCAError("rows= and cols= go with by='model' or by='component'.")
        return _tested({(r.label, c.label): test for r, c, test in by_term(analysis, testers, typ)})
    choice = choice_of(analysis, rows, cols, typ)
    if by == "component":
        tests = enumerate(by_component(analysis, testers, choice))
        frame = _tested({(f"PC{k + 1}",): test for k, test in tests}, ("component",))
        frame.index = frame.index.get_level_values(0)
        return frame
    key = tuple(
        "Model" if given is None and side.model else selection_label(side, selection)
        for side, given, selection in (
            (analysis.rows, rows, choice.rows),
            (analysis.cols, cols, choice.cols),
        )
    )
    return _tested({key: by_model(analysis, testers, choice)})


def selection_table(tester: Tester, cols: Subspace, alpha: float, cap: bool) -> pd.DataFrame:
    whole, steps = forward_select(tester, cols, alpha, cap)
    index = pd.Index(["All terms", *(tester.side.terms[k].label for k in steps)], name="term")
    columns = ["df_rows", "rsquared", "rsquared_adj", "F", "PR(>F)", "selected", "stop"]
    return pd.DataFrame([whole, *steps.values()], index, columns)


def press_table(by_fold: Array) -> pd.DataFrame:
    """From each fold's squared error for 0, 1, ... components."""
    press = by_fold.sum(axis=0)
    table = {"press": press, "se": by_fold.std(axis=0, ddof=1) * np.sqrt(len(by_fold))}
    table |= {
        "q2": 1 - ratio(press, press[0]),
        "best": np.arange(len(press)) == np.nanargmin(press),
    }
    return pd.DataFrame(table).rename_axis("n")


def _tested(tests: Mapping[Any, Tested], names: tuple[str, ...] = ("rows", "cols")) -> pd.DataFrame:
    table, null = {}, NullDistributions()
    for key, (df, ss, outcomes) in tests.items():
        schemes = "; ".join(outcome.scheme for outcome in outcomes)
        both = all(np.isfinite(outcome.p) for outcome in outcomes) and len(outcomes) > 1
        p = np.max([outcome.p for outcome in outcomes])
        table[key] = (df, ss, outcomes[0].f, p, f"larger p of: {schemes}" if both else schemes)
        null[" x ".join(key)] = outcomes[0].null.tolist()
    frame = grid(table, ["df", "sum_sq", "F", "PR(>F)", "scheme"], names)
    frame.attrs["null"] = null
    return frame
