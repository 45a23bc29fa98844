import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from support import block, close, close_up_to_sign, dummies

from cpca import CPCAError, CPCAWarning, cpca, dcdd

T = pd.DataFrame({"t": [0.0, 1, 3, 4, 7], "k": list("ijijj")})


def test_one_term_is_the_fit_of_rank_r(df):
    formula, options = "y ~ g + x + Condition(z)", {"scale": True, "weights": "w"}
    res, two = (
        dcdd([formula], df, ranks=[2], **options).fit(),
        cpca(formula, df, **options).fit().components(2),
    )
    close(res.fittedvalues, two.fittedvalues)
    close(res.predict(df.iloc[:3]), two.fittedvalues.iloc[:3])
    for name in ("loadings", "scores", "g_weights", "proportion"):
        close(getattr(res.components(0), name), getattr(two, name))


def test_orthogonal_terms_are_separate_parts(df):
    formulas = {"groups": "y ~ g | t", "slopes": "y ~ x + z + Condition(g)"}
    res = dcdd(formulas, df, T, ranks={"slopes": 1, "groups": 1}).fit(seed=0)
    for name, formula in formulas.items():
        close(res.components(name).loadings, cpca(formula, df, T).fit().components(1).loadings)
    close(res.terms["proportion"].sum(), res.rsquared)
    close(np.sum(res.resid.to_numpy() ** 2), (1 - res.rsquared) * res.total_ss)


def test_two_free_terms_are_the_first_principal_components(df):
    res, two = dcdd(["y ~ 1", "y ~ 1"], df, ranks=1), cpca("y ~ 1", df).fit().components(2)
    with pytest.warns(CPCAWarning, match="do not determine the split"):
        res = res.fit(seed=0)
    close(res.fittedvalues, two.fittedvalues)
    close(res.terms["sum_sq"], two.ss)


def test_planted_terms_on_correlated_designs_are_recovered(df):
    df["z"] += df.x
    first = np.outer(dummies(df.g) @ [1, -2, 3] + df.x, 2 - T.t)
    second = np.outer(df.z - df.w, [1, 0, 2, -1, 4])
    res = dcdd(
        ["Z ~ g + x | t", "Z ~ z + w"], df, T, ranks=[1, 1], context={"Z": first + second + 7}
    )
    res = res.fit(seed=0)
    assert res.converged
    for k, term in enumerate((first, second)):
        found = res.components(k)
        close(found.scores @ found.loadings.T, term - term.mean(axis=0), 1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_no_general_optimiser_fits_better(df, seed):
    rng = np.random.default_rng(seed)
    Z = block(df) + rng.normal(size=(40, 5))
    G = [g - g.mean(axis=0) for g in (np.c_[dummies(df.g)[:, 1:], df.x], np.c_[df.z, df.x + df.w])]
    H = [np.c_[np.ones(5), T.t], np.eye(5)]

    def residuals(p):
        fit = np.outer(G[0] @ p[:3], H[0] @ p[3:5]) + np.outer(G[1] @ p[5:7], p[7:])
        return (Z - Z.mean(axis=0) - fit).ravel()

    runs = [least_squares(residuals, rng.normal(size=12), xtol=1e-14, ftol=1e-14) for _ in range(6)]
    res = dcdd(["Z ~ g + x | t", "Z ~ z + {x + w}"], df, T, ranks=1, context={"Z": Z}).fit(seed=0)
    close(np.sum(res.resid.to_numpy() ** 2), 2 * min(run.cost for run in runs))
    close(res.starts["resid_ss"].min(), 2 * min(run.cost for run in runs))


def test_a_piece_that_either_term_could_hold_goes_to_the_first(df):
    fits = [dcdd(["y ~ g", "y ~ 1"], df, ranks=1).fit(seed=seed) for seed in (0, 1)]
    close_up_to_sign(*(res.components(1).scores for res in fits), 1e-6)
    close(fits[0].components(0).scores.T @ fits[0].components(1).scores, 0, 1e-6)
    assert "could trade" in str(fits[0].summary())
    with pytest.raises(CPCAError, match="row design in every formula"):
        fits[0].predict(df)


def test_bad_calls_and_a_stalled_fit_are_reported(df):
    for formulas, ranks, message in (
        ("y ~ x", 1, "must be a list"),
        (["y ~ x", "y1 + y2 ~ z"], 1, "same responses"),
        (["y ~ x", "y ~ z"], [1], "one number for each"),
        (["y ~ x", "y ~ z"], [2, 1], "at most 1 component"),
    ):
        with pytest.raises(CPCAError, match=message):
            dcdd(formulas, df, ranks=ranks).fit()
    with pytest.warns(CPCAWarning, match="did not converge"):
        res = dcdd(["y ~ g + z", "y ~ x + w"], df, ranks=1).fit(max_iter=2, starts=1)
    assert not res.converged
    with pytest.raises(CPCAError, match="term must be one of 0, 1"):
        res.components(2)


def test_the_summary_is_short_and_its_tables_keep_their_positions(dune):
    dune.loc[3, "A1"] = np.nan
    formulas = {"use": "species ~ Management", "soil": "species ~ A1"}
    res = dcdd(formulas, dune, ranks=[2, 1]).fit(seed=1)
    text = res.summary().as_text()
    assert text.isascii() and len(text.splitlines()) <= 45
    assert "Dropped 1 of 20 rows" in text and res.nobs == 19
    loadings = res.components("soil").loadings["PC1"]
    largest = loadings.abs().idxmax()
    assert f"{largest.removeprefix('species.')} {loadings[largest]:+.2f}" in text
    assert "Loadings of term" not in text and "Loadings of term" in str(res.summary(full=True))
    titles = [table.title for table in res.summary().tables[1:4]]
    assert titles == ["Terms", "Loadings of term use", "Loadings of term soil"]
    with pytest.raises(CPCAError, match="permutation_test"):
        res.summary(permutations=99)
