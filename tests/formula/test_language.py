"""Naming the responses, formulaic's features, and new rows."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest
from support import block, close, same_fit, sample

from cpca import CPCAError, CPCAWarning, ca, cancorr, cpca, mca, pls


@pytest.mark.parametrize(
    "left",
    [
        "y1 + y2 + y3 + y4 + y5",
        ". - h - z - w",
        "starts_with('y')",
        r"matches(r'^y\d$')",
        "names",
        "frame",
        "array",
        "y1 + rest",
        "(y1 + y2) + cbind(y3, `y4`) + {y5 * 1}",
        "np.log(np.exp(y))",
        "frame[names]",
    ],
)
def test_every_way_to_name_the_responses(left, df):
    names = [f"y{k}" for k in range(1, 6)]
    context = {
        "names": names,
        "frame": df[names].iloc[::-1],
        "array": block(df),
        "rest": df[names[1:]],
    }
    same_fit(cpca(f"{left} ~ g + x", df, context=context).fit(), cpca("y ~ g + x", df).fit())


def test_multiindex_columns_give_a_block_and_its_table(df):
    cells = pd.MultiIndex.from_product(
        [["rt"], ["easy", "hard"], [1, 2]], names=[None, "task", "load"]
    )
    data = pd.DataFrame(block(df)[:, :4], columns=cells)
    data["g"] = df.g
    columns = cells.to_frame(index=False)[["task", "load"]]
    plain = cpca("y1 + y2 + y3 + y4 ~ g | task * load", df, columns).fit()
    for left in ("rt", "."):
        res = cpca(f"{left} ~ g | task * load", data).fit()
        same_fit(res, plain)
        close(res.components(1, "Residual").transform(data), plain.components(1, "Residual").scores)


def test_the_issue_example_finds_a_stem_and_a_matrix_in_scope(df):
    data = df.rename(columns={"y1": "Z.a", "y2": "Z_b", "y3": "Z3", "g": "group"})
    contrasts = pd.DataFrame({"a-b": [0, 1, -1]}, index=["Z3", "Z.a", "Z_b"])
    res = cpca("Z ~ group | contrasts", data=data).fit()
    assert list(res.params.columns) == list(contrasts.columns)
    close(res.params.iloc[0, 0], (df.y1 - df.y2)[df.g == "a"].mean() / 2)
    assert "Intercept" in cpca("Z ~ group | 1 + contrasts", data=data).fit().params.columns


def test_a_stale_variable_does_not_shadow_a_stem(df):
    y = np.zeros((40, 2)) + df[["x", "z"]].to_numpy()
    with pytest.raises(CPCAError, match="both a variable in your scope and the stem"):
        cpca("y ~ g", df)
    assert cpca("y ~ g", df, context={"y": y}).fit().params.shape[1] == 2
    assert cpca("y ~ g", df, context={}).fit().params.shape[1] == 5


def test_a_columns_table_is_matched_by_label_wherever_it_has_them(df):
    columns = pd.DataFrame({"t": [1.0, 2, 4, 8, 9]}, index=[f"y{k}" for k in range(1, 6)])
    expected = cpca("y ~ g | t", df, columns.reset_index(drop=True)).fit()
    same_fit(cpca("y ~ g | t", df, columns.iloc[::-1]).fit(), expected)
    same_fit(cpca("y ~ g | t", df, columns.iloc[::-1].reset_index()).fit(), expected)
    same_fit(cpca("y ~ g | trend(1, at=t)", df, columns.iloc[::-1]).fit(), expected)
    with pytest.raises(CPCAError, match="lacks 'y5'"):
        cpca("y ~ g | t", df, columns.rename(index={"y5": "y6"}))


@pytest.mark.parametrize(
    "design",
    [
        "g * h + x",
        "g / x",
        "0 + g:h",
        "(g + h + x) ** 2 - g:h",
        "C(g, contr.helmert) + poly(x, 2)",
        "C(g, contr.treatment(base='b')):z + bs(x, df=4)",
        "C(g, Sum) + scale(x) + {x * z} + np.exp(z) + Q('w')",
        "C(g, levels=['c', 'a', 'b']) + center(x) + 2:z",
        "C(g, [[1, 0], [0, 1], [-1, -2]]) + cr(x, df=3, constraints='center')",
    ],
)
def test_designs_are_formulaics_and_new_rows_keep_their_state(design, df):
    g = formulaic.model_matrix(design, df)
    res = cpca(f"y ~ {design}", df, center=False).fit()
    assert list(res.params.index) == list(g.columns)
    close(res.params, np.linalg.lstsq(g, block(df), rcond=None)[0])
    close(res.predict(df.iloc[[7]]), res.fittedvalues.iloc[[7]])


def test_dot_on_the_right_takes_what_is_left(df):
    same_fit(cpca("y ~ . - z", df, weights="w").fit(), cpca("y ~ g + h + x", df, weights="w").fit())
    same_fit(
        cpca("y ~ Condition(h) + . - z - w", df).fit(), cpca("y ~ Condition(h) + g + x", df).fit()
    )


def test_columns_may_share_names_with_functions_and_labels(df):
    renamed = df.rename(columns={"g": "C", "x": "scale", "z": "Total"})
    res = cpca("y ~ C(C) + scale(scale) + Total", renamed).fit()
    same_fit(res, cpca("y ~ g + x + z", df).fit())
    assert res.part("`Total`").df == 5


def test_new_rows_never_borrow_training_values(df):
    dose = df.x.copy()
    res = cpca("y ~ dose", df).fit()
    with pytest.raises(CPCAError, match="lack 'dose'"):
        res.predict(df)
    close(res.predict({"dose": dose}), res.fittedvalues)
    with pytest.raises(CPCAError, match="lack the responses 'y2'"):
        res.components(1, "Residual").transform(df.drop(columns="y2").assign(dose=dose))


def test_missing_policies(df):
    df.loc[2, "x"] = np.nan
    with pytest.raises(CPCAError, match="1 row with missing values, in 'x'; the first is 2"):
        cpca("y ~ x", df, missing="raise")
    assert "Dropped 1 of 40 rows" in str(cpca("y ~ poly(x, 2)", df).fit().summary())
    assert cpca("y ~ {x.fillna(0)}", df).fit().nobs == 40
    df.loc[:30, "y1"] = np.nan
    with pytest.warns(CPCAWarning, match="Dropped 31 of 40"):
        cpca("y ~ x", df)


def test_a_function_that_makes_nan_is_not_a_silent_drop(df):
    with pytest.raises(CPCAError, match="np.log"):
        cpca("y ~ np.log(x)", df)
    with pytest.raises(CPCAError, match="np.log"):
        cpca("np.log(x) + y1 ~ g", df)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_polars_and_arrow_tables(library, df):
    module = pytest.importorskip(library)
    table = module.from_pandas(df) if library == "polars" else module.Table.from_pandas(df)
    same_fit(cpca("y ~ g + x", table).fit(), cpca("y ~ g + x", df).fit())
    close(cpca("y ~ g + x", table).fit().predict(table), cpca("y ~ g + x", df).fit().fittedvalues)


def test_oversized_designs_and_formulas_are_refused():
    rows = 200_000
    data = pd.DataFrame({"y1": np.arange(rows) % 7.0, "id": np.arange(rows)})
    with pytest.raises(
        CPCAError, match=r"200,000 rows and 200,001 columns \(320.0 GB\).*'C\(id\)'"
    ):
        cpca("y1 ~ C(id)", data)
    with pytest.raises(CPCAError, match="nested over 30"):
        cpca("y1 ~ " + "(" * 5000 + "id" + ")" * 5000, data)
    names = [f"x{k}" for k in range(40)]
    for design in ("*".join(names), *(f"({'+'.join(names)})**{k}" for k in (9, 999999999))):
        with pytest.raises(CPCAError, match="expands too far"):
            cpca(f"y1 ~ {design}", data)


PIECES = (
    "y y1 y2 g h x z w . 0 1 2 + + + - * : / ** ( ) ( ) ~ | , ` ' { } [ ] @ = %in% C( Condition( "
    "trend( pairs( successive( equal( null( poly( np.log( hellinger( thresholds( starts_with( "
    "linear( clr( dominance( matches( M nope 'y' é contr.sum lambda 1.5"
).split()
TERMS = (
    "g;h;x;z;1;0;.;y1;y;M;v;g:x;g*h;C(x);C(g, 3);C(M);poly(x, 2);poly(g, "
    "2);poly(x, 0);Condition(g);Condition(1);Condition(x:h);trend(1);trend(9);trend(2, "
    "at=v);pairs();pairs(g, h);successive();equal(y1, y2);equal(0, "
    "1);equal();null(M);null(v);null(1);linear(g);{M @ M.T};{x > 0};{1};{None};np;np.log;{[1]};I(x "
    "* np.nan);hellinger(y);thresholds(y1);dominance(y);clr(y);C(y1);bs(x);`g`"
).split(";")


@pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")
@pytest.mark.parametrize("entry", [cpca, ca, mca, cancorr, pls])
def test_the_front_end_raises_only_its_own_error(entry):
    rng, df = np.random.default_rng(1), sample(rows=12)
    df[["y1", "y2", "y3", "y4", "y5"]] = np.abs(block(df)).round()
    context, fitted = {"M": rng.normal(size=(12, 2)), "v": np.arange(5.0), "np": np}, 0

    def side(pool, joiner):
        return joiner.join(rng.choice(pool, rng.integers(1, 4 if pool is TERMS else 7)))

    for _ in range(1200 if entry is cpca else 300):
        sides = [side(TERMS, " + ") if rng.random() < 0.8 else side(PIECES, " ") for _ in range(3)]
        left = "y" if rng.random() < 0.6 else sides[0]
        formula = f"{left} ~ {sides[1]}" + f" | {sides[2]}" * (rng.random() < 0.4)
        try:
            entry(formula, df, context=context).fit().summary()
            fitted += 1
        except CPCAError:
            pass
        except Exception as error:
            raise AssertionError(formula) from error
    assert fitted > 5


def test_results_pickle_within_one_version(df):
    res = cpca("np.log(y + 9) ~ g + poly(x, 2) + np.exp(z) | trend(1)", df).fit()
    again = pickle.loads(pickle.dumps(res))
    close(again.anova(3), res.anova(3))
    close(again.components(1, "Residual").transform(df), res.components(1, "Residual").scores)


def test_expressions_run_in_64_bits_and_keep_their_labels(df):
    small = (df.filter(like="y").abs() * 20).astype("uint8").assign(k=np.arange(40, dtype="int8"))
    formula = "np.square(y) + np.log1p(y1) ~ I(k**2)"
    same_fit(cpca(formula, small).fit(), cpca(formula, small.astype(float)).fit())
    res = cpca("scale(Y) ~ g", df, context={"Y": df.filter(like="y").iloc[::-1]}).fit()
    pd.testing.assert_frame_equal(
        res.components(2).loadings, cpca("y ~ g", df, scale=True).fit().components(2).loadings
    )


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("y ~ I(k^2)", r"write '\*\*'"),
        ("y ~ factor(k)", r"Write C\(\)"),
        ("y ~ sqrt(k)", r"np.sqrt"),
        ("y ~ condition(k)", "Did you mean 'Condition'"),
        ("y1:y5 ~ k", "name a block"),
    ],
)
def test_habits_from_r_get_their_translation(formula, hint, df):
    with pytest.raises(CPCAError, match=hint):
        cpca(formula, df.assign(k=np.arange(40)))
