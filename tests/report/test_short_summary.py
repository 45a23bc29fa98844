"""The summary of a partition: its length, its one table of tests, and its labels."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import close, long_scores, sample

import cpca as cp
from cpca import cpca, datasets
from cpca.report.text_layout import width_of

CONTRASTS = {"slope": [-2, -1, 0, 1, 2], "ends": [-1, 0, 0, 0, 1]}
TRAITS = pd.DataFrame({"t": [0.0, 1, 3, 4, 9]})
FITS = {
    "contrasts": lambda d: cpca("y ~ g | c", d, context={"c": CONTRASTS}),
    "coding": lambda d: cpca("y1 + y2 + y3 ~ h | C(response, Helmert)", d),
    "trend": lambda d: cpca("y ~ g + x | trend(1)", d),
    "conditions": lambda d: cpca("y ~ h + Condition(x) | Condition(1) + t", d, TRAITS),
    "rda": lambda d: cpca("y ~ g * h + x", d),
    "one response": lambda d: cpca("y1 ~ g * h + x", d),
    "one-way": lambda d: cpca("y ~ 1 | response", d),
    "scaled": lambda d: cpca("y ~ g | trend(1)", d, scale=True),
    "uncentred": lambda d: cpca("y ~ g | trend(1)", d, center=False),
    "centred rows": lambda d: cpca("y ~ g | t", d, TRAITS, center="both"),
    "strata": lambda d: cpca("y ~ treatment * phase + Error(id/phase)", long_scores()),
    "ca": lambda d: cp.ca("np.abs(y) ~ g | t", d, TRAITS),
    "mca": lambda d: cp.mca("g + h ~ x", d),
    "dbrda": lambda d: cp.dbrda("np.abs(y) ~ g + x", d),
}
every_fit = pytest.mark.parametrize("name", FITS)


def fit(name):
    return FITS[name](sample()).fit()


def table_of(summary, title="Analysis of variance"):
    """As it is printed."""
    table = next(t for t in summary.tables if str(t.title).startswith(title))
    frame = pd.DataFrame(table.data[1:], columns=table.data[0]).set_index(table.data[0][0])
    assert all(label in str(summary) for label in frame.index)
    return frame.replace("<.0001", "0").apply(pd.to_numeric, errors="coerce")


@every_fit
def test_it_is_short_and_plain(name):
    text = str(fit(name).summary())
    assert len(text.splitlines()) <= 48, text
    assert text.isascii()
    assert text.count("PR(>F)") <= 1
    assert not re.search(r"GMH|BH'|Row design only", text)


@pytest.mark.parametrize("name", [name for name in FITS if "ca" != name[-2:] and name != "dbrda"])
@pytest.mark.parametrize("typ", [1, 2])
def test_every_p_follows_from_the_f_and_df_beside_it(name, typ):
    res = fit(name)
    printed = table_of(res.summary(typ)).dropna(subset="PR(>F)")
    assert len(printed)
    again = stats.f.sf(printed["F"], printed["df_num"], printed["df_den"])
    np.testing.assert_allclose(printed["PR(>F)"], again, atol=1e-3)
    table = res.anova(typ).dropna(subset="PR(>F)")
    close(stats.f.sf(table["F"], table["df_num"], table["df_den"]), table["PR(>F)"])


@every_fit
def test_part_takes_every_label_that_is_printed(name):
    res = fit(name)
    summary = res.summary()
    tables = [table_of(summary)]
    if "Parts of the data" in str(summary):
        tables.append(table_of(summary, "Parts of the data"))
    for table in tables:
        sizes = table["SS" if "SS" in table else "Inertia"]
        parts = [res.part(label).ss for label in table.index]
        if name != "mca":  # whose parts have metrics of their own
            np.testing.assert_allclose(parts, sizes, atol=6e-4)


def test_part_takes_the_names_of_the_four_parts_and_lists(growth):
    res = cpca("distance ~ sex | trend(1)", growth).fit()
    assert res.part("Row design only (GC)").ss == res.part("sex", "Residual").ss
    close(res.part(["sex (mean)", "sex:linear"]).matrix, res.part("sex").matrix)
    with pytest.raises(cp.CPCAError, match="label of the summary"):
        res.part("sex:lineer")


@pytest.mark.parametrize("name", ["coding", "trend", "conditions", "rda", "one-way", "ca"])
def test_orthogonal_lines_add_up_to_the_total(name):
    shares = table_of(fit(name).summary())["%"].dropna()
    assert shares.iloc[-1] == 100
    assert abs(shares.iloc[:-1].sum() - 100) < 0.05 * len(shares)


def test_each_contrast_has_its_planned_test_and_the_main_effect_stays():
    res = fit("contrasts")
    printed, planned = table_of(res.summary()), res.planned_contrasts()
    labels = ["slope", "g:slope", "ends", "g:ends"]
    close(printed.loc[labels, "F"], planned["F"], 1e-4)
    close(printed.loc[labels, "estimate"], planned["estimate"], 1e-3)
    close(printed.loc["g (mean)", "F"], res.effect_table().loc["g", "F"], 1e-4)
    assert "not orthogonal" in str(res.summary())


def test_under_a_column_metric_the_contrasts_have_a_table_of_their_own(df):
    res = cpca("y ~ g | c", df, context={"c": CONTRASTS}, col_metric=[1, 2, 3, 4, 5]).fit()
    assert "Planned contrasts" in str(res.summary())


@pytest.mark.parametrize("name", ["rda", "strata", "dbrda", "mca", "trend", "ca"])
def test_permutations_give_the_p_values_of_permutation_test(name):
    res = fit(name)
    printed = table_of(res.summary(permutations=99, seed=3))["PR(perm)"].dropna()
    tests = res.permutation_test(permutations=99, seed=3)
    for (rows, cols), p in tests["PR(>F)"].items():
        if (rows, cols) != ("Intercept", "Intercept") and cols != "Residual":
            label = {"Total": rows, "Intercept": f"{rows} (mean)"}.get(cols, f"{rows}:{cols}")
            close(printed[label.removeprefix("Intercept:")], p, 1e-3)


def test_a_contrast_is_permuted_as_its_score_would_be(df):
    printed = table_of(fit("contrasts").summary(permutations=199, seed=3))
    alone = cpca("{y5 - y1} ~ g", df).fit().permutation_test(permutations=199, seed=3)
    close(printed.loc["g:ends", "PR(perm)"], alone["PR(>F)"].iloc[0], 1e-3)


def test_permutation_tables_have_the_df_that_vegan_reports(dune):
    res = cpca("species ~ A1 + Management", dune).fit()
    close(res.permutation_test(permutations=9)[["df_num", "df_den"]], [[1, 15], [3, 15]])
    close(res.response_tests("A1", permutations=99).iloc[0][["df_num", "df_den"]], [1, 15])


def test_a_pca_leads_with_its_components_and_their_loadings(dune):
    res = cpca("species ~ 1", dune).fit()
    first = str(res.summary()).split("\n\n")[1].splitlines()
    loadings = res.components(1).loadings["PC1"]
    assert first[0] == "Components"
    assert f"{loadings.idxmax().removeprefix('species.')} {loadings.max():+.2f}" in first[3]


def test_the_released_tables_keep_their_places(growth):
    res = cpca("distance ~ sex | trend(1)", growth).fit()
    released = ["Effects (sequential)", "Terms (sequential)", "Parts", "Leading components"]
    for summary in (res.summary(), res.summary(full=True)):
        assert [table.title for table in summary.tables[1:5]] == released


def test_it_prints_on_a_windows_console_and_keeps_wide_characters_straight(df, monkeypatch):
    res = cpca("y ~ 群 + δ15N", df.rename(columns={"g": "群", "x": "δ15N"})).fit()
    header, _, *lines = res.summary().as_text().split("\n\n")[1].splitlines()[1:5]
    assert {width_of(line) for line in lines} == {width_of(header)}
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr("sys.stdout", stream)
    print(res.summary(), flush=True)
    assert rb"\u03b415N" in stream.buffer.getvalue()


@pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")
def test_constant_responses_stay_at_zero_under_scaling(df):
    with pytest.warns(cp.CPCAWarning, match="stays at 0.*'y6', 'y7'"):
        res = cpca("y ~ g + x", df.assign(y6=0.1, y7=0.0), scale=True).fit()
    without = cpca("y ~ g + x", df, scale=True).fit()
    columns = ["sum_sq", "F", "PR(>F)", "df_num", "df_den"]
    close(res.anova()[columns].iloc[1:], without.anova()[columns].iloc[1:])
    assert np.abs(res.components(2).loadings.loc[["y6", "y7"]]).max(axis=None) < 1e-12
    close(res.fittedvalues["y6"], 0.1)
    assert "stays at 0" in str(res.summary())
    with pytest.raises(cp.CPCAError, match="center=True"):
        cpca("y ~ g", df.assign(y6=1.0), scale=True, center=False).fit()


def test_the_preference_summary_is_short():
    res = cp.preference("choice ~ 1", datasets.load("cems")).fit(2)
    assert len(str(res.summary()).splitlines()) <= 48
    assert "Group vectors" in str(res.summary(full=True))
