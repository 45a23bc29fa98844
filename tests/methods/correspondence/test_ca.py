import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import null_space
from scipy.stats import chi2_contingency
from support import R, close, close_up_to_sign, dummies, projector, same_fit, singular_values

from cpca import CPCAError, ca, cpca, datasets


def test_simple_ca_agrees_with_the_ca_package(dune):
    res, r = ca("species ~ 1", dune).fit(), R["ca"]
    two = res.components(2)
    close(res.components().eigenvalues, r["inertias"])
    close(res.row_masses, r["row_mass"])
    close_up_to_sign(two.row_coordinates("standard"), r["rows"])
    close_up_to_sign(two.col_coordinates("standard"), r["cols"])
    close(two.row_cos2, r["row_cos2"])
    close(two.row_contributions.sum(), 1)
    close(two.col_contributions.sum(), 1)
    close(res.components().col_cos2.sum(axis=1), 1)
    test = chi2_contingency(dune.filter(like="species"))
    close(res.chi2_test().loc["Total"], [test.dof, test.statistic, test.pvalue])


def test_supplementary_points_agree_with_the_ca_package(dune):
    counts = dune.filter(like="species")
    two = ca(". ~ 1", counts.iloc[1:, 1:]).fit().components(2)
    close(two.supplementary_rows(counts.iloc[:1]).abs().iloc[0], np.abs(R["ca"]["extra_row"]))
    close(two.supplementary_cols(counts.iloc[1:, :1]).abs().iloc[0], np.abs(R["ca"]["extra_col"]))
    close(two.transform(counts.iloc[1:]), two.scores)


def test_cca_and_calc_are_complements(dune):
    res = ca("species ~ A1 + Management", dune).fit()
    x = np.column_stack([dune.A1, dummies(dune.Management)])
    calc = ca(
        "species ~ null(R)", dune, context={"R": res.row_masses.to_numpy()[:, None] * x}
    ).fit()
    close(calc.components().loadings, res.components(rows="Residual").loadings, 1e-8)
    same = ca("species ~ null(R)", dune, context={"R": null_space(x.T)}).fit()
    close(same.components().scores, res.components().scores, 1e-8)


def test_both_sides_constrained(dune):
    traits = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    res = ca("species ~ A1 + Management | a + b", dune, traits).fit()
    p = dune.filter(like="species").to_numpy() / 685
    r, c = p.sum(axis=1), p.sum(axis=0)
    rows = projector(np.column_stack([dune.A1, dummies(dune.Management)]), np.diag(r))
    cols = projector(traits.assign(one=1), np.diag(c))
    part = rows @ (p / np.outer(r, c) - 1) @ cols.T
    close(res.components().singular_values, singular_values(np.sqrt(np.outer(r, c)) * part))
    assert res.anova().loc[("Total", "Total"), "df"] == 19 * 29
    schemes = res.permutation_test(permutations=9)["scheme"]
    assert schemes["A1", "a"].startswith("larger p") and schemes["A1", "Residual"].endswith("rows")
    assert res.anova()["PR(>F)"].isna().all()


def test_long_records_with_and_without_a_count():
    wide = datasets.load("shoplifting").iloc[:, :7]
    res = ca(". ~ sex + age", wide).fit()
    long = wide.melt(["sex", "age"], var_name="goods", value_name="n")
    records = long.loc[long.index.repeat(long.n)]
    for model in (
        ca("n ~ sex + age", long, category="goods"),
        ca("n ~ sex + age", long[long.n > 0], subject=["sex", "age"], category="goods"),
        ca("goods ~ sex + age", records),
    ):
        again = model.fit()
        close(again.anova(), res.anova())
        close(again.components(2).loadings.loc[wide.columns[2:]], res.components(2).loadings)
    two = again.components(2, "Residual")
    close(two.transform(records), two.scores)
    with pytest.raises(CPCAError, match="subject="):
        ca("goods ~ 1", records)


def test_sparse_counts_give_the_dense_answers(dune):
    counts = dune.filter(like="species").to_numpy()
    dense, thin = (
        ca("Z ~ Condition(A1) + Use", dune, context={"Z": z}).fit()
        for z in (counts, sparse.coo_array(counts))
    )
    same_fit(thin, dense)
    for rows in (None, "Residual"):
        for table in ("row_cos2", "col_cos2", "wa_scores"):
            close(
                getattr(thin.components(2, rows), table), getattr(dense.components(2, rows), table)
            )
    close(
        *(
            res.permutation_test(permutations=30, seed=0).attrs["null"]["Use x Total"]
            for res in (thin, dense)
        )
    )


def test_the_bootstrap_resamples_individuals_or_rows():
    counts = datasets.load("shoplifting").iloc[:, 2:]
    two = ca(". ~ 1", counts).fit().components(2)
    few, many = (
        ca(". ~ 1", counts * k).fit().components(2).bootstrap(100, seed=0) for k in (1, 100)
    )
    assert 8 < (few.se / many.se).median(axis=None) < 12
    close(few["row_coordinates"].estimate, two.row_coordinates())
    assert (two.bootstrap(50, seed=0, resample="rows").se / few.se).median(axis=None) > 3
    with pytest.raises(CPCAError, match="whole numbers"):
        ca(". ~ 1", counts / 7).fit().components(2).bootstrap(5)


def test_categorical_responses_give_nishisatos_anova(df):
    df["answer"] = pd.cut(df.y1, 3, labels=list("abc"))
    res = cpca("C(answer) + C(h) ~ g", df).fit()
    z = np.hstack([dummies(df.answer), dummies(df.h)])
    close(res.part().matrix, projector(dummies(df.g)) @ z - z.mean(axis=0))
    two = res.components(2, "Residual")
    close(two.transform(df.iloc[:1]), two.scores.iloc[:1])


@pytest.mark.parametrize(
    "design", ["1", "A1 + Use", "Condition(Use)", "Management + Condition(A1)"]
)
@pytest.mark.parametrize("method", [None, "promax"])
def test_an_active_point_passed_as_supplementary_lands_on_itself(design, method, dune):
    three = ca(f"species ~ {design}", dune).fit().components(3)
    three = three.rotate(method) if method else three
    counts = dune.filter(like="species")
    close(
        three.supplementary_rows(dune if "Condition" in design else counts),
        three.wa_scores * three.singular_values,
    )
    close(three.supplementary_cols(counts), three.loadings)
