"""The fourth-corner table against ade4, and the selection of column terms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import close, dummies, projector

from cpca import CPCAError, ca, cpca

R = json.loads((Path(__file__).parents[1] / "reference" / "follow_ups.json").read_text())
SITES = pd.DataFrame(R["sites"]).assign(plot=np.arange(90) // 3)
TRAITS = pd.DataFrame(R["traits"])
COUNTS = np.array(R["counts"])
FEW = {"permutations": 99, "seed": 1}
P = "PR(>F)"


def fitted(right, counts=COUNTS, **names):
    return ca(f"Y ~ {right}", SITES, TRAITS, context={"Y": counts} | names).fit()


def test_the_table_agrees_with_ade4():
    res = fitted("moisture + slope + soil + season | height + seed + form")
    table = res.fourth_corner(adjust="fdr", permutations=4999, seed=1)
    expected = pd.DataFrame(R["fourth_corner"]).set_index("pair")
    expected = expected.loc[[" / ".join(pair) for pair in table.index]]
    assert list(table.statistic) == list(expected.statistic.replace("Chi2", "chi2"))
    close(table.value, expected.value)
    for name in ("p_rows", "p_cols", "p_max"):
        p = expected[name].to_numpy()
        errors = np.sqrt(p * (1 - p) * (1 / 4999 + 1 / 19999))
        assert np.all(np.abs(table[name] - p) < 4 * errors + 1 / 5000)


def test_each_side_is_adjusted_before_the_larger_p_is_taken():
    multitest = pytest.importorskip("statsmodels.stats.multitest")
    table = fitted("moisture + soil | height + form").fourth_corner(**FEW)
    sides = [multitest.multipletests(table[p], method="holm")[1] for p in ("p_rows", "p_cols")]
    close(table.p_adj, np.maximum(*sides))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_r_is_the_partial_correlation_over_the_individuals(storage):
    res = fitted(
        "X + Condition(soil) | height + Condition(form)", storage(COUNTS), X=SITES.iloc[:, :2]
    )
    table = res.fourth_corner(**FEW)
    shares = COUNTS / COUNTS.sum()

    def standard(values, factor, masses):
        left = values - projector(dummies(factor), np.diag(masses)) @ values
        return left / np.sqrt(masses @ left**2)

    x = standard(SITES[["moisture", "slope"]].to_numpy(), SITES.soil, shares.sum(axis=1))
    close(
        table.r, x.T @ shares @ standard(TRAITS.height.to_numpy(), TRAITS.form, shares.sum(axis=0))
    )


@pytest.mark.parametrize(
    ("error", "options"),
    [(" + Error(plot)", {}), ("", {"clusters": "plot"}), ("", {"strata": "season"})],
)
def test_a_pair_has_the_tests_of_its_own_fit(error, options):
    table = fitted(f"slope + soil{error} | seed + height").fourth_corner(**FEW, **options)
    own = fitted(f"soil{error} | height")
    line = table.loc["soil", "height"]
    close(line.p_rows, own.permutation_test("model", side="rows", **FEW, **options)[P].item())
    close(line.p_max, own.permutation_test("model", **FEW, **options)[P].item())
    close(line.r**2, own.rsquared * own.total_ss)


def test_selecting_columns_is_selecting_the_rows_of_the_transposed_table():
    options = FEW | {"alpha": 0.5}
    table = fitted("moisture + soil | seed + form + height").forward_select(side="cols", **options)
    turned = ca(
        "Y ~ seed + form + height | moisture + soil", TRAITS, SITES, context={"Y": COUNTS.T}
    )
    expected = turned.fit().forward_select(**options)
    assert list(table.index) == list(expected.index) and table.index[1] == "height"
    close(table[["df_cols", "rsquared", "F", P]], expected[["df_rows", "rsquared", "F", P]])


def test_column_terms_without_row_terms_agree_with_vegan():
    line = fitted("1 | height + form + seed").forward_select(side="cols", **FEW).iloc[0]
    close(line[["rsquared", "F"]], [R["traits_alone"][name] for name in ("rsquared", "F")])


def test_rows_chooses_where_the_columns_are_selected():
    table = fitted("moisture + soil | height").forward_select(side="cols", rows="moisture", **FEW)
    expected = fitted("moisture | height").forward_select(side="cols", **FEW)
    close(table[["rsquared", "F"]], expected[["rsquared", "F"]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitted("soil").fourth_corner(), "each side of the bar"),
        (lambda: fitted("soil | null(t)", t=TRAITS[["height"]]).fourth_corner(), "ties the cols"),
        (lambda: fitted("soil | form").fourth_corner(permutations=[range(90)]), "a count"),
        (lambda: fitted("soil").forward_select(side="cols"), "needs a column design"),
        (lambda: fitted("soil | form").forward_select(side="cols", cols="form"), "Leave out cols"),
        (lambda: fitted("soil | form").forward_select(rows="soil"), "Leave out rows"),
        (
            lambda: (
                cpca("Y ~ soil | form", SITES, TRAITS, context={"Y": COUNTS})
                .fit()
                .forward_select(side="cols")
            ),
            r"of a ca\(\)",
        ),
    ],
)
def test_what_has_no_answer_is_refused(call, message):
    with pytest.raises(CPCAError, match=message):
        call()
