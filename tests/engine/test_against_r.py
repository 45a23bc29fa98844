"""vegan, car and stats. The numbers come from reference/make.R."""

import numpy as np
import pytest
from support import R, close, close_up_to_sign

from cpca import ca, chord, clr, cpca, datasets

MODELS = {
    "rda": lambda d: cpca("species ~ A1 + Management + Moisture", d),
    "rda_scaled": lambda d: cpca("species ~ A1 + Management", d, scale=True),
    "rda_partial": lambda d: cpca("species ~ A1 + Use + Condition(Management)", d),
    "rda_hellinger": lambda d: cpca("hellinger(species) ~ Use", d),
    "cca": lambda d: ca("species ~ A1 + Management", d),
    "cca_partial": lambda d: ca("species ~ A1 + Use + Condition(Management)", d),
}


@pytest.mark.parametrize("name", MODELS)
def test_ordination_agrees_with_vegan(name, dune):
    res, vegan = MODELS[name](dune).fit(), R[name]
    divisor = 1 if name.startswith("cca") else 19
    close(res.total_ss / divisor, vegan["total"])
    close(res.components().eigenvalues, vegan["model"])
    close(res.components(rows="Residual").eigenvalues, vegan["residual"])
    two = res.components(2)
    close_up_to_sign(two.u, vegan["lc"])
    close_up_to_sign(two.v, vegan["v"])
    close_up_to_sign(two.wa_scores / np.sqrt(divisor), vegan["wa"])
    for typ, key in ((1, "F_terms"), (3, "F_margin")):
        tests = res.permutation_test(typ=typ, permutations=9)
        close(tests["F"], np.atleast_1d(vegan[key]))
        close(res.anova(typ).loc[tests.index, "F"], np.atleast_1d(vegan[key]))
    overall = res.permutation_test("model", permutations=R["permutations"])
    close(overall["F"], vegan["F"])
    if divisor > 1:
        close(overall["PR(>F)"], vegan["p"])
        close([res.rsquared, res.rsquared_adj], [vegan["r.squared"], vegan["adj.r.squared"]])


@pytest.mark.parametrize("name", ["rda", "cca"])
def test_vegan_scalings_as_the_manual_maps_them(name, dune):
    two = MODELS[name](dune).fit().components(2)
    one, default = R[name]["scaling"]
    root = np.sqrt(two.eigenvalues)
    constant = 1 if name == "cca" else (19 * R[name]["total"]) ** 0.25
    rows = constant / (1 if name == "cca" else np.sqrt(19))
    share = root if name == "cca" else np.sqrt(two.proportion)
    close_up_to_sign(two.wa_scores * rows, default["sites"])
    close_up_to_sign(two.scores * rows, default["constraints"])
    close_up_to_sign(two.v * share * constant, default["species"])
    close_up_to_sign(two.wa_scores * share * rows, one["sites"])
    close_up_to_sign(two.scores * share * rows, one["constraints"])
    close_up_to_sign(two.v * constant, one["species"])


def test_pca_axes_vif_and_transforms(dune):
    close(cpca("species ~ 1", dune).fit().components().eigenvalues, R["pca"])
    res = cpca("species ~ A1 + Management", dune).fit()
    close(res.permutation_test("component", permutations=9)["F"], R["rda_F_axes"])
    close(res.vif()["VIF"], R["vif"])
    species = dune.filter(like="species")
    close(chord(species).iloc[:2], R["chord"])
    close(clr(species, pseudocount=1).iloc[:2], R["clr"])


@pytest.mark.parametrize("coding", ["treatment", "C(treatment, contr.helmert)"])
@pytest.mark.parametrize("typ", [2, 3])
def test_unbalanced_mixed_anova_agrees_with_car(typ, coding):
    data, columns = datasets.load("obrien_kaiser"), datasets.load("obrien_kaiser_columns")
    res = cpca(f". ~ {coding} * gender | phase * hour", data, columns).fit()
    table, criteria, car = res.anova(typ), res.mv_test(typ), R["mixed"][typ - 2]
    for k, term in enumerate(car["terms"]):
        factors = term.split(":")
        rows = ":".join(f for f in factors if f in ("treatment", "gender"))
        cols = ":".join(f for f in factors if f in ("phase", "hour"))
        key = (rows.replace("treatment", coding) or "Intercept", cols or "Intercept")
        close(table.loc[key, "sum_sq"], car["ss"][k])
        close(table.loc[key, "F"], car["F"][k])
        close(table.loc[key, "PR(>F)"], car["p"][k], 1e-8)
        close(res.part(*key, typ=typ).components().ss.sum(), car["ss"][k])
        close(criteria.loc[key].iloc[:, :4], car["criteria"][k], 1e-8)


def test_manova_agrees_with_stats(doubs):
    table = cpca("pho + nit + oxy ~ dfs + poly(alt, 2)", doubs).fit().mv_test()
    for ours, theirs in zip(table.index.levels[2], R["manova"].values(), strict=True):
        found = table.xs(ours, level="statistic").iloc[1:]
        np.testing.assert_allclose(found, theirs, rtol=1e-8)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_commonality_agrees_with_varpart(count, dune):
    terms = ["A1", "Management", "Use", "Moisture"][:count]
    table = cpca("species ~ " + " + ".join(terms), dune).fit().commonality()
    vegan = R["varpart"][count - 2]
    close(sorted(table["rsquared_adj"]), sorted(vegan))  # vegan letters the shared fractions
    close(table["rsquared_adj"].iloc[:count], vegan[:count])
    close(table["rsquared"].sum(), 1)


# R stops its own iterations near 1e-7, and promax restarts varimax with a looser rule.
@pytest.mark.parametrize("method", R["rotations"])
def test_rotation_agrees_with_r(method, doubs):
    components = cpca(". ~ 1", doubs.iloc[:, :11], scale=True).fit().components(3)
    ours, theirs = components.rotate(method).loadings.to_numpy(), np.array(R["rotations"][method])
    order = np.argsort(-np.sum(theirs**2, axis=0))
    close_up_to_sign(ours, theirs[:, order], 1e-6)
