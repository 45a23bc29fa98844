"""Designs of many terms, whose spaces share one factorisation, against a fit for each term."""

import itertools

import numpy as np
import pandas as pd
import pytest

from cpca import ca, cpca, dbrda
from cpca.engine import goodness
from cpca.engine.rsquared import rsquared
from cpca.engine.term_spaces import term_space
from cpca.linalg import dual_basis, subset_sums
from cpca.methods.available.tables import GapLabeller, TermSums

ROWS = 440
NUMBERS = [f"x{k}" for k in range(32)]
MANY = " + ".join(NUMBERS)

pytestmark = pytest.mark.filterwarnings("ignore::cpca.CPCAWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(ROWS, len(NUMBERS))), columns=NUMBERS)
    data["g"] = rng.choice(list("abcd"), ROWS)
    data["h"] = rng.choice(list("uvw"), ROWS)
    data["holed"] = np.where((data.g == "a") & (data.h == "u"), "v", data.h)
    data["few"] = [f"s{k}" for k in rng.integers(20, size=ROWS)]
    data["pair"] = [f"p{k // 2}" for k in range(ROWS)]
    data["between"] = np.repeat(rng.normal(size=ROWS // 2), 2)
    data["rising"] = np.repeat(rng.normal(size=ROWS // 2), 2) + 0.5 * rng.normal(size=ROWS)
    data["total"] = data.x0 + data.x1
    data["near"] = data.x2 + 1e-5 * rng.normal(size=ROWS)
    data["faint"] = data.x3 + 1e-6 * data.x4
    data["far"] = 1e7 + rng.normal(size=ROWS)
    data["tiny"] = 1e-9 * rng.normal(size=ROWS)
    data["w"] = rng.integers(1, 4, ROWS)
    for k in range(3):
        data[f"y{k}"] = 1e5 + data.x0 + k * data.x2 + (data.g == "b") + rng.normal(size=ROWS)
    return data


def fitted(design, data, **options):
    return cpca(f"y0 + y1 + y2 ~ {design}", data, **options).fit()


def assert_same(ours, plain):
    pd.testing.assert_frame_equal(ours, plain, rtol=1e-8, atol=1e-9)


DESIGNS = [
    ("g * h + g * x0", {}),
    ("g * holed + total", {}),
    ("near + far + tiny", {}),
    ("Condition(h) + g + far", {"weights": "w"}),
    ("g * h", {"freq_weights": "w", "center": False}),
    ("g * h + Error(few)", {}),
    ("between + g + Error(pair)", {}),
    ("pair + g + total", {}),
    ("rising * g + between + Error(pair)", {}),
]


@pytest.mark.parametrize(("design", "options"), DESIGNS)
def test_tables_equal_those_of_a_factorisation_for_each_term(design, options, data, monkeypatch):
    def tables():
        res = fitted(f"{design} + {MANY}", data, **options)
        return [res.anova(2), res.anova(3), res.anova(1)], bool(res._analysis.rows._duals)

    ours, has_duals = tables()
    assert has_duals
    monkeypatch.setattr(dual_basis, "_FEWEST_GIVEN", np.inf)
    plain, has_duals = tables()
    assert not has_duals
    for pair in zip(ours, plain, strict=True):
        assert_same(*pair)


def test_many_terms_between_units_beside_covariates(data, monkeypatch):
    between = data.assign(**{x: np.repeat(data[x].to_numpy()[::2], 2) for x in NUMBERS})

    def tables():
        res = fitted(f"rising + g + {MANY} + h + Error(pair)", between)
        return [res.anova(typ) for typ in (1, 2, 3)], bool(res._analysis.error_strata._duals)

    ours, has_duals = tables()
    assert has_duals
    monkeypatch.setattr(dual_basis, "_FEWEST_GIVEN", np.inf)
    for pair in zip(ours, tables()[0], strict=True):
        assert_same(*pair)


@pytest.mark.parametrize("typ", [2, 3])
def test_the_axes_themselves_are_the_same_so_that_seeds_and_split_lines_are(typ, data, monkeypatch):
    def axes():
        rows = fitted(f"g * holed + {MANY}", data)._analysis.rows
        return np.hstack([term_space(rows, [k], typ).axes for k in rows.model])

    ours = axes()
    monkeypatch.setattr(dual_basis, "_FEWEST_GIVEN", np.inf)
    np.testing.assert_allclose(ours, axes(), atol=1e-10)


def test_a_close_call_on_rank_is_left_to_the_order_of_the_columns(data, monkeypatch):
    close = data.assign(x5=data.x4 + 0.01 * data.x5)
    design = f"x3 + x4 + faint + {MANY}"
    ours = fitted(design, close).anova(2)
    monkeypatch.setattr(dual_basis, "_FEWEST_GIVEN", np.inf)
    assert_same(ours, fitted(design, close).anova(2))


def test_each_term_loses_what_least_squares_loses_without_it(data):
    G = np.column_stack([np.ones(ROWS), data[NUMBERS]])
    Y = data[["y0", "y1", "y2"]].to_numpy() - 1e5

    def left(columns):
        return np.linalg.lstsq(columns, Y, rcond=None)[1].sum()

    expected = [left(np.delete(G, k, axis=1)) - left(G) for k in range(1, G.shape[1])]
    res = fitted(MANY, data)
    for typ in (2, 3):
        np.testing.assert_allclose(res.anova(typ)["sum_sq"].loc[NUMBERS], expected, rtol=1e-8)


def one_by_one(analysis, subsets, cols, given):
    return [rsquared(analysis, np.flatnonzero(held).tolist(), cols, given) for held in subsets]


def counts(data):
    return np.random.default_rng(1).poisson(np.exp(1 + 0.3 * data[NUMBERS[:5]].to_numpy()))


FITS = {
    "aliased": lambda d: fitted("g * holed + x0 + x1 + total", d),
    "collinear": lambda d: fitted("x2 + near + far + tiny + g", d),
    "conditions": lambda d: fitted("Condition(h + x0) + g + x1 + total", d, weights="w"),
    "uncentred": lambda d: fitted("g + x0 + x1", d, center=False),
    "scaled": lambda d: fitted("g + x0 + x1", d, scale=True, col_metric=np.eye(3) + 0.5),
    "columns": lambda d: fitted("g + x0 + x2 | trend(1)", d),
    "units": lambda d: fitted("g + between + x0 + Error(pair)", d),
    "absorbed": lambda d: fitted("Condition(pair) + g + x0 + between", d),
    "saturated": lambda d: fitted("x0 + x1 + x2 + x3 + x4", d[:5]),
    "wide": lambda d: cpca("Y ~ g + x0 + x1", d[:20], context={"Y": d[NUMBERS][:20]}).fit(),
    "distances": lambda d: dbrda("Y ~ g + x0 + x1", d, context={"Y": counts(d) + 1}).fit(),
    "counts": lambda d: ca(
        "Y ~ g + x0 + x1",
        pd.concat([d] * 3, ignore_index=True),
        context={"Y": np.tile(counts(d) + 1, (3, 1))},
    ).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_importance_equals_that_of_a_fit_for_each_subset(name, data, monkeypatch):
    res = FITS[name](data)
    ours = res.importance()
    monkeypatch.setattr(subset_sums, "_MOST_CELLS", 1)
    assert_same(res.importance(), ours)
    monkeypatch.setattr(goodness, "rsquared_of_subsets", one_by_one)
    assert_same(ours, res.importance())


def test_importance_averages_over_the_orders_that_respect_margins(data):
    terms = ["g", "h", "x0", "g:h"]
    orders = [o for o in itertools.permutations(terms) if {"g", "h"} <= set(o[: o.index("g:h")])]
    Y = data[["y0", "y1", "y2"]].to_numpy()
    Y = Y - Y.mean(axis=0)
    columns = {"g": data.g, "h": data.h, "x0": data[["x0"]], "g:h": data.g + data.h}
    gains = pd.Series(0.0, terms)
    for order in orders:
        G = np.ones((ROWS, 1))
        before = 0
        for term in order:
            G = np.hstack([G, pd.get_dummies(columns[term]).to_numpy(float)])
            after = np.sum((G @ np.linalg.lstsq(G, Y, rcond=1e-10)[0]) ** 2) / np.sum(Y**2)
            gains[term] += (after - before) / len(orders)
            before = after
    ours = fitted("g * h + x0", data).importance()["rsquared"]
    np.testing.assert_allclose(ours[terms], gains, rtol=1e-8)


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("g * h + x2 + near + far", {"weights": "w", "scale": True}),
        ("Condition(h) + g * x0 + x1 + total", {"freq_weights": "w"}),
        ("g * holed", {"center": False}),
        ("0 + g + x0", {}),
    ],
)
def test_tables_with_gaps_equal_those_of_a_fit_for_each_term(
    typ, design, options, data, monkeypatch
):
    def refitted(labels, term, typ):
        tested = labels.tested([term], typ)
        return TermSums(tested.ss, tested.df)

    gaps = data.assign(y0=data.y0.mask(data.x9 > 1), y1=data.y1.mask(data.g == "c"))
    res = fitted(design, gaps, missing="available", **options)
    ours = res.anova(typ)
    labels = res._labels
    for term, chosen in itertools.product(labels.tested_terms, ([2, 0], [1, 2])):
        tested = labels.tested([term], typ)
        squares = np.sum(tested.fits.own_columns(tested.start, chosen) ** 2, axis=2)
        np.testing.assert_allclose(labels.squared_rows(term, typ, chosen), squares, atol=1e-9)
    monkeypatch.setattr(GapLabeller, "sums", refitted)
    assert_same(ours, fitted(design, gaps, missing="available", **options).anova(typ))


@pytest.mark.parametrize("responses", [12, 400])
def test_oblimin_stops_where_statsmodels_ends_up(responses):
    from statsmodels.multivariate.factor_rotation import rotate_factors

    rng = np.random.default_rng(2)
    scores = rng.normal(size=(100, 3)) + 0.5 * rng.normal(size=(100, 1))
    Y = scores[:, np.arange(responses) % 3] + rng.normal(size=(100, responses))
    components = cpca("Y ~ 1", context={"Y": Y}).fit().components(3)
    loadings = components.loadings.to_numpy()
    size = np.sum(loadings**4) ** 0.25
    theirs = rotate_factors(loadings / size, "oblimin", 0, "oblique", tol=1e-8)[0] * size
    ours = components.rotate("oblimin").pattern.to_numpy()
    np.testing.assert_allclose(np.sort(np.abs(ours)), np.sort(np.abs(theirs)), atol=1e-6)


@pytest.mark.parametrize("x_mean", [2e3, 1e5, 1e6])
def test_large_means_do_not_leak_into_a_term_that_is_adjusted_for_many(x_mean):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 45))).add_prefix("x")
    data["y"] = rng.normal(size=400)
    data["a"] = rng.choice(list("pqr"), 400)
    formula = "y ~ a * x0 + x1 * x2 + " + " + ".join(data.columns[3:45])
    moved = data.assign(x0=data.x0 + x_mean, y=data.y + 1e7)
    near, far = (cpca(formula, one).fit().anova(2)["sum_sq"]["a"] for one in (data, moved))
    np.testing.assert_allclose(far, near, rtol=1e-7)
