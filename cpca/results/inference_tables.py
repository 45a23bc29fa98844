"""The tables of tests, of selection and of cross-validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from cpca.arguments import Adjustment, TermLabels, TestType
from cpca.engine.external import ExternalAnalysis
from cpca.engine.term_spaces import Selection
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.inference.parametric.multivariate import criteria, mv_test
from cpca.inference.permutation.forward_selection import forward_select
from cpca.inference.permutation.hypotheses import (
    TestedPart,
    Testers,
    by_component,
    by_model,
    by_term,
)
from cpca.inference.permutation.outcome import Outcome, in_sequence
from cpca.linalg.arrays import Array, ratio
from cpca.report.doubts import strata_doubts, warn_of
from cpca.results.partition_tables import TEST_DF, grid, with_errors
from cpca.results.term_labels import choice_of, selection_label

CRITERIA = ["value", "F", "df_num", "df_denom", "PR(>F)"]


class NullDistributions(dict[str, list[float]]):
    """The permuted statistics, carried in a table's `attrs` for plotting."""

    def __deepcopy__(self, memo: Any) -> NullDistributions:
        return self  # pandas would copy it at every operation on the table


class TableLine(NamedTuple):
    df: int
    sum_sq: float
    f: float
    p: float
    scheme: str
    least_p: float


def criteria_table(roots: Array, p: int, q: int, error_df: int) -> pd.DataFrame:
    table = criteria(roots, p, q, error_df)
    return pd.DataFrame(list(table.values()), pd.Index(list(table), name="statistic"), CRITERIA)


def rank_table(deviances: Array, p: int, q: int, df: int, nobs: int) -> pd.DataFrame:
    """Bartlett's tests of rank, from -log(1 - r²) of the canonical correlations on `df` df."""
    beyond = np.cumsum(deviances[::-1])[::-1]
    ranks = np.arange(len(deviances))
    chi2 = (df - (p + q + 1) / 2) * beyond
    dfs = (p - ranks) * (q - ranks)
    table = {"lr": nobs * beyond, "chi2": chi2, "df": dfs, "PR(>chi2)": chdtrc(dfs, chi2)}
    return pd.DataFrame(table).rename_axis("rank")


def multivariate_table(analysis: ExternalAnalysis, typ: TestType) -> pd.DataFrame:
    tests = mv_test(analysis, typ)
    table = {
        (row.label, col.label, name): criterion
        for row, col, by_statistic in tests
        for name, criterion in by_statistic.items()
    }
    frame = grid(table, CRITERIA, ("rows", "cols", "statistic"))
    return with_errors(
        frame, analysis, [row for row, _, by_statistic in tests for _ in by_statistic]
    )


def permutation_table(
    testers: Testers, by: str, typ: TestType, rows: TermLabels | None, cols: TermLabels | None
) -> pd.DataFrame:
    check_choice("by", by, ("model", "term", "component"))
    check_choice("typ", typ, get_args(TestType))
    analysis = testers[0].analysis
    if testers[0].design.clusters is None and rows is None:
        for message in strata_doubts(analysis, typ):
            warn(message)
    if by == "term":
        if rows is not None or cols is not None:
            raise CPCAError("rows= and cols= go with by='model' or by='component'.")
        return tests_table(
            {(r.label, c.label): test for r, c, test in by_term(analysis, testers, typ)}
        )
    choice = choice_of(analysis, rows, cols, typ)
    if by == "component":
        tests = enumerate(by_component(analysis, testers, choice))
        frame = tests_table({(f"PC{k + 1}",): test for k, test in tests}, ("component",))
        return frame
    key = tuple(
        "Model" if given is None and side.model else selection_label(side, selection)
        for side, given, selection in (
            (analysis.rows, rows, choice.rows),
            (analysis.cols, cols, choice.cols),
        )
    )
    return tests_table({key: by_model(analysis, testers, choice)})


def selection_table(testers: Testers, within: Selection, alpha: float, cap: bool) -> pd.DataFrame:
    whole, steps = forward_select(testers, within, alpha, cap)
    side = testers[0].side
    index = pd.Index(["All terms", *(side.terms[k].label for k in steps)], name="term")
    columns = [f"df_{side.name}", "rsquared", "rsquared_adj", "F", "PR(>F)", "selected", "stop"]
    tried = [whole, *steps.values()]
    warn_of(
        ((name, step.doubts) for name, step in zip(index, tried, strict=True)), "forward_select"
    )
    return pd.DataFrame([step[:-1] for step in tried], index, [*columns, *TEST_DF])


def press_table(by_fold: Array) -> pd.DataFrame:
    """From each fold's squared error for 0, 1, ... components."""
    press = by_fold.sum(axis=0)
    table = {"press": press, "se": by_fold.std(axis=0, ddof=1) * np.sqrt(len(by_fold))}
    table |= {
        "q2": 1 - ratio(press, press[0]),
        "best": np.arange(len(press)) == np.nanargmin(press),
    }
    return pd.DataFrame(table).rename_axis("n")


def tests_table(
    tests: Mapping[Any, TestedPart],
    names: tuple[str, ...] = ("rows", "cols"),
    call: str = "permutation_test",
) -> pd.DataFrame:
    table = {key: table_line(test) for key, test in tests.items()}
    frame = grid(table, ["df", "sum_sq", "F", "PR(>F)", "scheme", "min_p"], names)
    if len(names) == 1:
        frame.index = frame.index.get_level_values(0)
    firsts = {key: test.outcomes[0] for key, test in tests.items()}
    if any(outcome.error for outcome in firsts.values()):
        frame["error"] = [outcome.error for outcome in firsts.values()]
    frame["df_num"] = [float(outcome.df_num) for outcome in firsts.values()]
    frame["df_den"] = [float(outcome.df_den) for outcome in firsts.values()]
    frame.attrs["null"] = NullDistributions(
        {" x ".join(key): outcome.null.tolist() for key, outcome in firsts.items()}
    )
    warn_of(((key[0], outcome.doubts) for key, outcome in firsts.items()), call)
    warn_if_too_few(frame, [test.outcomes for test in tests.values()])
    return frame


def block_tests_table(outcomes: Mapping[str, Outcome], by: str) -> pd.DataFrame:
    lines = [(one.f, one.p, one.description, one.least_p) for one in outcomes.values()]
    frame = pd.DataFrame(lines, list(outcomes), ["statistic", "PR(>F)", "scheme", "min_p"])
    frame.attrs["null"] = NullDistributions({k: one.null.tolist() for k, one in outcomes.items()})
    for name in [name for name, outcome in outcomes.items() if outcome.doubts.unequal_spread][:1]:
        warn(
            f"The p of {name!r} may be much too small: one block's spread follows the other "
            "block, and allowing for that would undo it. Use permutation_test(equal_var=False)."
        )
    warn_if_too_few(frame, [[outcome] for outcome in outcomes.values()])
    return frame.rename_axis(by)


def component_tests_table(outcomes: Mapping[str, Outcome]) -> pd.DataFrame:
    """Of a block method."""
    ordered = in_sequence(list(outcomes.values()))
    return block_tests_table(dict(zip(outcomes, ordered, strict=True)), "component")


def table_line(test: TestedPart) -> TableLine:
    outcomes = test.outcomes
    scheme = "; ".join(outcome.description for outcome in outcomes)
    p = np.max([outcome.p for outcome in outcomes])
    if len(outcomes) > 1 and np.isfinite(p):
        scheme = f"larger p of: {scheme}"
    least_p = np.max([outcome.least_p for outcome in outcomes])
    return TableLine(test.df, test.sum_sq, outcomes[0].f, p, scheme, least_p)


def warn_if_too_few(table: pd.DataFrame, by_line: list[list[Outcome]]) -> None:
    is_exhaustive = [any(one.arrangements is not None for one in sides) for sides in by_line]
    hopeless = table[(table["min_p"].to_numpy() > 0.05) & np.array(is_exhaustive, bool)]
    if len(hopeless):
        warn(
            f"For {listing(hopeless.index.get_level_values(0).unique())} there are so few "
            f"arrangements that p cannot fall below {hopeless['min_p'].min():.3g}, whatever the "
            "effect."
        )


def warn_if_too_many(
    table: pd.DataFrame, family: int, adjust: Adjustment, permutations: int
) -> None:
    """These adjustments multiply the least p by the size of the family."""
    least_p = table["min_p"].min()
    more_would_help = np.isclose(least_p, 1 / (permutations + 1))
    is_multiplied = adjust in ("holm", "bonferroni") and family > 1
    if is_multiplied and more_would_help and family * least_p > 0.05:
        warn(
            f"Among {family:,} tests with {permutations:,} permutations each, no p_adj can fall "
            f"below {min(family * least_p, 1):.3g}. Pass permutations={100 * family - 1} or more."
        )
