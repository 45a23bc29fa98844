"""Distance-based RDA against vegan, and against cpca() where the distances are Euclidean."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform
from support import DISTANCES, R, close, close_up_to_sign, dummies, projector

from cpca import CPCAError, CPCAWarning, cpca, dbrda, permanova

FORMULA = "species ~ A1 + Management"
ORDERS = np.array(R["permutations"]) - 1
quiet = pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")


@quiet
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("terms", {}),
        ("margin", {"typ": 2}),
        ("jaccard", {"distance": "jaccard"}),
        ("ruzicka", {"distance": "ruzicka"}),
        ("sqrt", {"correction": "sqrt"}),
        ("lingoes", {"correction": "lingoes"}),
        ("cailliez", {"correction": "cailliez"}),
    ],
)
def test_permanova_is_adonis2(dune, name, options):
    found = permanova(FORMULA, dune, permutations=ORDERS, **options)
    assert list(found.index) == ["A1", "Management", "Residual", "Total"]
    assert list(found) == ["df", "sum_sq", "rsquared", "F", "PR(>F)"]
    for column in ("df", "sum_sq", "rsquared", "F"):
        close(found[column], np.array(DISTANCES[name][column], float), 1e-8)
    if name != "margin":  # later terms are tested on residuals, where adonis2 permutes the data
        close(found["PR(>F)"].iloc[0], DISTANCES[name]["p"][0])


@pytest.mark.parametrize(
    ("name", "formula"), [("dbrda", FORMULA), ("partial", "species ~ Management + Condition(A1)")]
)
def test_components_are_vegans(dune, name, formula):
    res, wanted = dbrda(formula, dune).fit(), DISTANCES[name]
    found = res.components()
    close(found.ss, wanted["model"], 1e-8)
    close(res.components(rows="Residual").ss, wanted["residual"], 1e-8)
    close_up_to_sign(found.u.iloc[:, :2], wanted["lc"])
    close_up_to_sign(found.wa_scores.iloc[:, :2] / np.sqrt(19), wanted["wa"])
    close([res.rsquared, res.rsquared_adj], wanted["r2"], 1e-8)


def test_principal_coordinates_and_their_negative_share(dune):
    res, values = dbrda("species ~ 1", dune).fit(), np.array(DISTANCES["pcoa"])
    close(res.components().ss, values[values > 0], 1e-8)
    close(res.negative_share, -values[values < 0].sum() / values.sum(), 1e-8)
    assert f"{100 * res.negative_share:.1f}% of the total SS" in str(res.summary())
    for correction in ("lingoes", "cailliez"):
        assert dbrda("species ~ 1", dune, correction=correction).fit().negative_share < 1e-9


def test_dispersions_are_betadispers(dune):
    res = dbrda(FORMULA, dune).fit()
    centroid, median = (
        res.dispersion_test("Management", c, seed=0) for c in ("centroid", "median")
    )
    close(centroid["F"].item(), DISTANCES["centroid"], 1e-8)
    close(median["F"].item(), DISTANCES["exact_median"], 1e-8)
    close(median["F"].item(), DISTANCES["median"], 1e-5)  # vegan stops its search early


def test_the_test_of_a_later_term_is_freedman_and_lanes(dune):
    squares = squareform(pdist(dune.filter(like="species"), "braycurtis")) ** 2
    reduced = projector(np.c_[np.ones(20), dune.A1])
    full = projector(np.c_[dune.A1, dummies(dune.Management)])
    left = -(np.eye(20) - reduced) @ squares @ (np.eye(20) - reduced) / 2

    def ratio(gamma):
        return np.sum((full - reduced) * gamma) / 3 / (np.sum((np.eye(20) - full) * gamma) / 15)

    found = dbrda(FORMULA, dune).fit().permutation_test(permutations=ORDERS)
    wanted = [ratio(left[np.ix_(order, order)]) for order in ORDERS]
    close(found.attrs["null"]["Management x Total"], wanted, 1e-8)


CALLS = {
    "type 1": lambda res: res.permutation_test(permutations=49, seed=0),
    "type 3": lambda res: res.permutation_test(typ=3, permutations=49, seed=0),
    "model": lambda res: res.permutation_test("model", permutations=49, seed=0),
    "axes": lambda res: res.permutation_test("component", permutations=49, seed=0),
    "unequal": lambda res: res.permutation_test(equal_var=False, permutations=49, seed=0),
    "pairs": lambda res: res.pairwise_test("g", permutations=49, seed=0),
    "Welch pairs": lambda res: res.pairwise_test("g", equal_var=False, permutations=49, seed=0),
    "centroids": lambda res: res.dispersion_test("g", permutations=49, seed=0),
    "medians": lambda res: res.dispersion_test("g", "median", permutations=49, seed=0),
    "sums": lambda res: res.anova(2).query("rows != 'Intercept'")[["sum_sq", "proportion", "F"]],
    "importance": lambda res: res.importance(),
    "scores": lambda res: res.components(2).scores,
    "wa scores": lambda res: res.components(2).wa_scores,
    "loadings": lambda res: res.components(2, "Residual").loadings,
    "rotated": lambda res: res.components(2).rotate().loadings,
    "goodness": lambda res: res.components(2).goodness("rows"),
    "envfit": lambda res: res.components(2).envfit("v", permutations=49, seed=0),
}


@quiet
@pytest.mark.parametrize("rows", [48, 600])
@pytest.mark.parametrize("right", ["g", "g * x + Condition(z)", "g + x + Error(s)"])
def test_euclidean_distances_give_cpca(right, rows):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("xzv"))
    d["s"] = np.sort(rng.integers(rows // 3, size=rows))
    d["g"] = np.array(list("aabc"))[d.s % 4]
    d[[f"y{k}" for k in range(60)]] = rng.normal(50, 1, (rows, 60)) + d[["x"]].to_numpy()
    ours = dbrda(f"y ~ {right}", d, distance="euclidean").fit()
    plain = cpca(f"y ~ {right}", d).fit()
    for name, call in CALLS.items():
        found, wanted = (call(res).select_dtypes("number") for res in (ours, plain))
        for column in set(wanted) - {"df", "df_resid", "df_error"}:  # cpca() counts each response
            np.testing.assert_allclose(found[column], wanted[column], 1e-6, 1e-8, err_msg=name)


def test_what_distances_cannot_give_is_refused(dune):
    res = dbrda(FORMULA, dune).fit()
    assert res.anova()["PR(>F)"].isna().all()
    with pytest.raises(CPCAError, match="drawn twice"):
        res.components(2).bootstrap()
    with pytest.raises(CPCAError, match="no distances to the fitted"):
        res.components(2).transform(dune, scores="wa")
    with pytest.raises(CPCAError, match="no columns to design"):
        dbrda(f"{FORMULA} | 1", dune)


def test_a_term_without_a_test_is_said(dune):
    with pytest.warns(CPCAWarning, match="there is no"):
        found = permanova("species ~ Management + A1", dune, strata="Management", seed=0)
    assert found["PR(>F)"].notna().tolist() == [False, True, False, False]


@quiet
@pytest.mark.parametrize("sizes", [[1, 2, 3, 4, 7, 8] * 4, [30] * 12, [300] + [2] * 200])
def test_many_groups_have_the_null_distribution_of_cpca(sizes):
    rng = np.random.default_rng(0)
    g = rng.permutation(np.repeat(range(len(sizes)), sizes))
    names = {"g": g, "y": rng.normal(size=(len(g), 2))}
    found, wanted = (
        model.fit().permutation_test(permutations=19, seed=0).attrs["null"]["C(g) x Total"]
        for model in (
            dbrda("y ~ C(g)", distance="euclidean", context=names),
            cpca("y ~ C(g)", context=names),
        )
    )
    close(found, wanted)
