"""Awkward inputs, tried on every entry point that they can reach."""

import tracemalloc
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from support import block, close, dummies, same_fit, sample, ss

import cpca as cp
from cpca import CPCAError, CPCAWarning, cpca

PAIRS = cp.pairs([f"{a}-{b}" for a, b in combinations("abcd", 2)][:5]).to_numpy()[:, 1:]


def partition(res):
    return np.append(res.anova()[["df", "sum_sq"]], res.components(1).loadings)


def path(left, right, data, context, **options):
    blocks = {"Y": left, "X": right}
    return cp.pls_path("Y ~ X", blocks, data, mode="B", context=context, **options)


# name: (what builds the model, the column design, numbers that do not depend on the coding)
ENTRIES = {
    "cpca": (cp.cpca, " | trend(1)", partition),
    "ca": (cp.ca, "", partition),
    "mca": (cp.mca, "", partition),
    "gmanova": (cp.gmanova, " | trend(1)", lambda res: res.goodness_of_fit()),
    "preference": (cp.preference, " | PAIRS", partition),
    "cancorr": (cp.cancorr, "", lambda res: res.wilks_test()),
    "pls": (cp.pls, "", lambda res: np.append(res.covariances, res.y_weights.abs())),
    "latent": (cp.latent, "", lambda res: res.rank_test()),
    "pls_path": (None, "", lambda res: res.rsquared),
}
PARTITIONS = ["cpca", "ca", "mca", "preference"]
DESIGNED = [*PARTITIONS, "gmanova"]
NUMERIC = [name for name in ENTRIES if name != "mca"]
PREDICTING = ["cpca", "ca", "mca", "gmanova", "preference", "cancorr", "pls"]
every = pytest.mark.parametrize("entry", ENTRIES)


def fit(entry, data, left="y", right="g + x", **context):
    function, bar, _ = ENTRIES[entry]
    options, context = context.pop("options", {}), context | {"PAIRS": PAIRS}
    if function is None:
        return path(left, right, data, context, **options).fit()
    return function(f"{left} ~ {right}{bar}", data, context=context, **options).fit()


def same(entry, first, second, tol=1e-8):
    close(ENTRIES[entry][2](first), ENTRIES[entry][2](second), tol)
    assert getattr(first, "nobs", None) == getattr(second, "nobs", None)


def coded(res, new):
    if hasattr(res, "predict"):
        return res.predict(new)
    return (res.components(1) if hasattr(res, "components") else res).transform(new)


@pytest.fixture
def df():
    """Responses of 1 to 4, which serve as measurements, counts and categories alike."""
    frame = sample(rows=60).rename(index="r{}".format)
    for name in frame.filter(like="y"):
        frame[name] = pd.qcut(frame[name], 4, labels=False) + 1.0
    return frame


@every
def test_rows_in_another_order_are_aligned_by_label(entry, df):
    y, design = df.filter(like="y"), df[["g", "x"]]
    same(entry, fit(entry, design, "Y", Y=y.iloc[::-1]), fit(entry, df))
    same(entry, fit(entry, df, right="g + v", v=df.x.iloc[::-1]), fit(entry, df))
    with pytest.raises(CPCAError, match="'r3'.*'other'"):
        fit(entry, design, "Y", Y=y.rename(index={"r3": "other"}))


def test_a_function_cannot_hide_a_mismatch_of_labels(df):
    same_fit(
        fit("cpca", df, right="poly(v, 2)", v=df.x.iloc[::-1]), fit("cpca", df, right="poly(x, 2)")
    )
    with pytest.raises(CPCAError, match="do not match"):
        fit("cpca", df, right="poly(v, 2)", v=df.x.reset_index(drop=True))


@every
@pytest.mark.parametrize("column", ["y2", "x", "g"])
def test_one_missing_value_drops_one_row_even_with_repeated_labels(entry, column, df):
    gappy = df.set_axis(["same"] * 60)
    gappy.iloc[7, gappy.columns.get_loc(column)] = np.nan
    same(entry, fit(entry, gappy), fit(entry, df.drop("r7")))
    with pytest.raises(CPCAError, match=column):
        fit(entry, gappy, options={"missing": "raise"})


def test_one_mask_serves_weights_and_metrics(df):
    gappy = df.assign(w=df.w.mask(df.index == "r1"), x=df.x.mask(df.index == "r2"))
    same_fit(
        cpca("y ~ x", gappy, weights="w").fit(),
        cpca("y ~ x", df.drop(["r1", "r2"]), weights="w").fit(),
    )
    k = pd.DataFrame(np.diag(df.w) + 0.1, df.index, df.index)
    kept = k.drop(index="r2", columns="r2").to_numpy()
    same_fit(
        cpca("y ~ x", gappy, row_metric=k.iloc[::-1]).fit(),
        cpca("y ~ x", df.drop("r2"), row_metric=kept).fit(),
    )


@every
def test_emptied_and_unused_levels_go(entry, df):
    unused = df.assign(g=pd.Categorical(df.g, ["never", "a", "b", "c"]))
    same(entry, fit(entry, unused), fit(entry, df))
    same(entry, fit(entry, df.assign(y1=df.y1.mask(df.g == "c"))), fit(entry, df[df.g != "c"]))


@every
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object"])
def test_extension_types_equal_plain_ones(entry, backend, df):
    df = df.assign(flag=df.z > 0, y1=df.y1.mask(df.index == "r0"))
    other = df.astype(object) if backend == "object" else df.convert_dtypes(dtype_backend=backend)
    same(entry, fit(entry, other, right="g + x + flag"), fit(entry, df, right="g + x + flag"))


@every
@pytest.mark.parametrize("text", ["1,5", "n/a"])
def test_numbers_read_as_text_are_refused(entry, text, df):
    for column in ["x"] + ["y1"] * (entry != "mca"):
        spoilt = df.assign(**{column: [text, *map(str, df[column][1:])]})
        with pytest.raises(CPCAError, match=f"'{column}'.*'{text}'"):
            fit(entry, spoilt)


@every
def test_an_id_swept_in_by_the_dot_is_named(entry, df):
    df = df.filter(regex="y|x")
    with pytest.raises(CPCAError, match="'who'"):
        fit(
            entry,
            df.assign(who=[f"p{k}" for k in range(60)]),
            ". - x" if entry == "pls_path" else ".",
            "x",
        )
    if entry != "pls_path":
        with pytest.raises(CPCAError, match="'who'"):
            fit(entry, df.assign(who=[f"p{k}" for k in range(60)]), "y", ".")
        with pytest.warns(CPCAWarning, match="'number', which looks like an ID"):
            fit(entry, df.assign(number=np.arange(60) + 100), "y", ".")
    if entry in ("cpca", "ca", "cancorr", "pls", "latent"):
        with pytest.warns(CPCAWarning, match="'id', which looks like an ID"):
            fit(entry, df.assign(id=np.random.default_rng(0).permutation(60)), ".", "x")


@every
def test_awkward_names_work(entry, df):
    odd = df.rename(
        columns={"y1": "body mass", "y2": "a.b", "y3": "größe", "y4": 4, "g": "âge (y)", "x": 1}
    )
    same(
        entry,
        fit(entry, odd, "`body mass` + a.b + größe + `4` + y5", "`âge (y)` + `1`"),
        fit(entry, df),
    )
    with pytest.raises(CPCAError, match="Did you mean `body mass`.*back-quotes"):
        fit(entry, odd, "bodymass + y5", "z")
    with pytest.raises(CPCAError, match="Did you mean `body mass`"):
        fit(entry, odd, "a.b + y5", "body")


@every
def test_the_column_wins_over_a_name_in_scope(entry, df):
    stale = np.arange(60.0)
    same(entry, fit(entry, df, "y1 + y2 + y3 + y4 + y5", x=stale, y1=stale), fit(entry, df))


@every
def test_a_frame_in_scope_is_one_term_with_its_labels(entry, df):
    res = fit(entry, df, right="X", X=df[["x", "z"]].iloc[::-1])
    if entry in PARTITIONS:
        assert (
            res.part("X", "Total").df == fit(entry, df, right="x + z").part(["x", "z"], "Total").df
        )
        assert list(res.components(1).g_weights.index[-2:]) == ["x", "z"]
    else:
        same(entry, res, fit(entry, df, right="x + z"))


@pytest.mark.parametrize("entry", PREDICTING)
def test_new_rows_with_unseen_or_fewer_levels(entry, df):
    res = fit(entry, df)
    close(coded(res, df.iloc[[3]]), coded(res, df).iloc[[3]])
    with pytest.raises(CPCAError, match="'g' has the level 'new'"):
        coded(res, df.assign(g="new"))


@pytest.mark.parametrize("entry", PARTITIONS)
def test_aliased_terms_are_named_and_keep_a_line(entry, df):
    clean = fit(entry, df, right="x + g")
    with pytest.warns(CPCAWarning, match="'twice' is aliased"):
        res = fit(entry, df.assign(twice=2 * df.x), right="x + twice + g")
    assert (res.anova().loc["twice", "df"] == 0).all() and "'twice'" in str(res.summary())
    close(res.anova().loc["g"], clean.anova().loc["g"])
    close(*(r.permutation_test(permutations=19, seed=0).loc["g", "PR(>F)"] for r in (res, clean)))
    if entry != "preference":
        with pytest.warns(CPCAWarning, match="'g' is aliased"):
            assert fit(entry, df, right="Condition(g) + g + x").part("g").df == 0


def test_gmanova_with_collinear_predictors(df):
    with pytest.warns(CPCAWarning, match="'twice' is aliased"):
        res = fit("gmanova", df.assign(twice=2 * df.x), right="g + x + twice")
    same("gmanova", res, fit("gmanova", df))
    with pytest.raises(CPCAError, match="not estimable"):
        res.hypothesis("twice")


@pytest.mark.parametrize("entry", ["cpca", "ca", "mca"])
def test_an_interaction_with_a_condition(entry, df):
    table = fit(entry, df, right="g:x + x + Condition(g)").anova().loc["g:x"]
    assert (table["df_rows"] == 2).all() and np.isfinite(table["F"]).all()


@pytest.mark.parametrize("entry", PARTITIONS)
def test_a_saturated_fit_warns_and_has_no_tests(entry, df):
    with pytest.warns(CPCAWarning, match="saturated"):
        res = fit(entry, df, right="X", X=np.random.default_rng(0).normal(size=(60, 59)))
    assert res.anova()["F"].isna().all() and "saturated" in str(res.summary())
    assert res.permutation_test(permutations=9)["PR(>F)"].isna().all()


@pytest.mark.parametrize("formula", ["y1 ~ x", "y ~ x", "y1 ~ g", "y1 ~ 1", "y ~ h | 1"])
def test_one_predictor_response_or_component(formula, df, tmp_path):
    res = cpca(formula, df).fit()
    one = res.components(1)
    boot = one.bootstrap(10, seed=0)
    assert one.rotate().loadings.shape[1] == 1 == boot.se.shape[1]
    for shown in (res, one, boot, res.part()):
        assert repr(shown) and shown._repr_html_()
    assert res.export(tmp_path / "out").is_dir() and len(res.cross_validate(seed=0))
    assert one.plot(bootstrap=boot).get_xlabel().startswith(("PC1", "RDA1", "CPC1"))
    assert res.plot().has_data() and res.plot("scree").has_data()


@pytest.mark.parametrize("entry", ["cancorr", "pls", "latent"])
def test_one_variable_in_each_block(entry, df):
    res = fit(entry, df, "y1", "x")
    close(res.correlations, [abs(df.x.corr(df.y1))])
    assert res.plot().has_data() and "y1" in str(res.summary())


def test_a_constant_column(df):
    df["y3"] = 0.1
    for entry in ("cpca", "pls", "pls_path"):
        with pytest.warns(CPCAWarning, match="(?=.*'y3').*[Cc]onstant"):
            fit(entry, df, options={"scale": True})
    for rows in (None, "Residual"):
        assert (
            np.abs(cpca("y ~ g", df).fit().components(rows=rows).loadings.loc["y3"]).max() < 1e-15
        )
    close(fit("pls", df).y_loadings.loc["y3"], 0)
    with pytest.raises(CPCAError, match="'y3'"):
        fit("gmanova", df)
    with pytest.raises(CPCAError, match="'y3'"):
        fit("mca", df)


@every
def test_infinity_names_the_cell(entry, df):
    for column in ("x", "y2"):
        with pytest.raises(CPCAError, match=f"'{column}' is inf.*'r5'"):
            fit(entry, df.assign(**{column: df[column].mask(df.index == "r5", np.inf)}))


def test_bad_weights_and_metrics_name_the_argument(df):
    bad = df.w.round().mask(df.index == "r5", -1)
    for entry, argument in [
        ("cpca", "weights"),
        ("cpca", "row_metric"),
        *((e, "freq_weights") for e in ("cpca", "mca", "gmanova", "preference")),
    ]:
        with pytest.raises(CPCAError, match=f"{argument} is -1 at 'r5'"):
            fit(entry, df, options={argument: bad})
    for metric, problem in [
        (np.triu(np.ones((5, 5))), "not symmetric"),
        (np.eye(5) - 0.5, "not non-negative"),
        (np.eye(4), "has the shape"),
        (np.full((5, 5), np.nan), "not finite"),
    ]:
        with pytest.raises(CPCAError, match=f"col_metric.* {problem}"):
            cpca("y ~ g", df, col_metric=metric)
    with pytest.raises(CPCAError, match=r"rank\(KG\) = rank\(G\).*g\[T.c\]"):
        cpca("y ~ g", df, weights=(df.g != "c") * 1.0).fit()
    with pytest.raises(CPCAError, match=r"rank\(LH\) = rank\(H\)"):
        cpca("y ~ g | trend(1)", df, col_metric=np.eye(5) - 0.2).fit()


@every
def test_units_and_origins_of_predictors_change_nothing(entry, df):
    options = {"options": {"scale": True}} if entry == "pls" else {}
    df["x"] = (df.x * 64).round() / 64  # exact after the shift
    for changed in (df.assign(x=df.x * 1e-8, z=df.z * 1e8), df.assign(x=df.x + 1e9)):
        same(entry, *(fit(entry, d, right="g + x + z", **options) for d in (changed, df)))


@pytest.mark.parametrize("entry", ["cancorr", "pls", "latent", "pls_path"])
def test_a_large_origin_of_one_block_changes_nothing(entry, df):
    same(entry, fit(entry, df, "Y", Y=block(df) + 1e9), fit(entry, df))


@pytest.mark.parametrize("shape", [(60, 5), (12, 40), (12_000, 90), (60, 18_000)])
@pytest.mark.parametrize("scale", [False, True])
def test_responses_near_1e9(shape, scale):
    rng = np.random.default_rng(0)
    z, x = np.round(rng.normal(size=shape) * 1024) / 1024, rng.normal(size=shape[0])
    near, far = (
        cpca("Z ~ x | trend(1)", context={"Z": v, "x": x}, scale=scale).fit() for v in (z, z + 1e9)
    )
    np.testing.assert_allclose(far.anova().iloc[3:], near.anova().iloc[3:], rtol=1e-9)
    close(far.params.loc["x"], near.params.loc["x"])
    for table in ("scores", "loadings", "wa_scores"):
        close(*(getattr(res.components(2, "Residual", "Residual"), table) for res in (far, near)))
    if shape[1] < 50:
        close(
            *(
                res.permutation_test(permutations=19, seed=0).attrs["null"]["x x linear"]
                for res in (far, near)
            ),
            1e-8,
        )


@pytest.mark.parametrize("shape", [(60, 5), (12, 40), (12_000, 90), (60, 18_000)])
def test_a_near_perfect_fit(shape):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=shape[0]), 1e-9 * rng.normal(size=shape)
    noisy = cpca("Z ~ x | 1", context={"Z": noise, "x": x}).fit()
    for signal in (np.outer(x, rng.normal(size=shape[1])), rng.normal(size=(shape[0], 1))):
        res = cpca("Z ~ x | 1", context={"Z": signal + noise, "x": x}).fit()
        ours, expected = (r.part("Residual", "Residual") for r in (res, noisy))
        close(ours.ss, expected.ss, 1e-6)  # the sum itself was rounded at 1e-7 of the noise
        close(ours.components(2).ss, expected.components(2).ss, 1e-6)
    exact = cpca("Z ~ x", context={"Z": np.outer(x, np.arange(shape[1])), "x": x}).fit()
    assert 0 <= exact.part("Residual").ss < 1e-25 * exact.total_ss
    assert len(exact.components(rows="Residual")) == 0


def test_empty_rows_and_columns_of_counts(df):
    padded = df.assign(y6=0.0)
    padded.loc["r4", padded.filter(like="y").columns] = 0
    with pytest.warns(CPCAWarning) as caught:
        res = fit("ca", padded)
    assert "'r4'" in str(caught[0].message) and "'y6'" in str(caught[1].message)
    same("ca", res, fit("ca", df.drop("r4")))
    with pytest.raises(CPCAError, match="negative.*not centred"):
        fit("ca", df, "Y", Y=block(df) - block(df).mean(axis=0))


def test_the_test_holds_its_level_on_overdispersed_counts_with_unequal_totals():
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(200):
        means = np.outer(np.exp(rng.normal(3, 1.5, 30)), np.ones(8))
        names = {
            "Z": rng.negative_binomial(1, 1 / (1 + means)) + np.eye(30, 8) + (np.arange(8) == 0),
            "x": rng.normal(size=30),
        }
        rejected += (
            cp.ca("Z ~ x", context=names)
            .fit()
            .permutation_test(permutations=39, seed=rng)["PR(>F)"]
            .item()
            <= 0.05
        )
    assert 3 <= rejected <= 19  # 99.5% of Binomial(200, 0.05)


@pytest.mark.parametrize("entry", ["cpca", "ca", "mca"])
def test_equivalent_tests_agree(entry, df):
    def run(right, by="term", typ=1):
        table = fit(entry, df, right=right).permutation_test(
            by, typ=typ, permutations=49, seed=0, cols=None
        )
        return table.loc["z"] if by == "term" else table

    if entry != "cpca":
        close(run("z", "model")[["F", "PR(>F)"]], run("z")[["F", "PR(>F)"]])
    for first, second in [
        (run("z"), run("z", typ=3)),
        (run("z + g + x", typ=3), run("z + Condition(g + x)")),
    ]:
        close(first[["F", "PR(>F)"]], second[["F", "PR(>F)"]])
        assert list(first["scheme"]) == list(second["scheme"])


@every
def test_nothing_is_n_by_n(entry):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.integers(1, 4, (120_000, 5)), columns=[f"y{k}" for k in range(5)])
    df = df.assign(
        g=pd.Categorical(rng.choice(list("abc"), 120_000)), x=rng.normal(size=120_000) + df.y0
    )
    tracemalloc.start()
    text = str(fit(entry, df).summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "120,000" in text and peak < 150e6


def test_row_constraints_and_serial_metrics_are_not_n_by_n():
    rng = np.random.default_rng(0)
    z, r = rng.normal(size=(120_000, 3)), rng.normal(size=(120_000, 2))
    scores = (
        cpca("Z ~ null(R)", context={"Z": z, "R": r}, row_metric=cp.serial(0.3))
        .fit()
        .components(2)
        .scores
    )
    close(r.T @ scores / 120_000 + 1, 1)
    g = np.arange(120_000) % 2
    close(
        cpca("Z ~ C(g)", context={"Z": z, "g": g}).fit().part().ss,
        ss(dummies(g) @ (np.linalg.pinv(dummies(g)) @ z) - z.mean(axis=0)),
    )
