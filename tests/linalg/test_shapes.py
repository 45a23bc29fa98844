"""The quick routes for particular shapes of data give the plain route's answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse
from support import close, dummies, sample, singular_values

from cpca import CPCAError, cpca, mca
from cpca.formula.designs.materialise import Plan
from cpca.linalg.arrays import upper_triangle
from cpca.linalg.tiles import Tiles, tiled


def blocks(subjects=20, scans=250, columns=11):
    rng = np.random.default_rng(0)
    G = linalg.block_diag(*rng.normal(size=(subjects, scans, columns)))
    return G, pd.DataFrame(G).astype(pd.SparseDtype(float, 0)), rng


def test_tiles_multiply_as_their_matrix():
    G, _, rng = blocks()
    G = np.column_stack([np.ones(len(G)), np.zeros(len(G)), G])
    x, tiles = rng.normal(size=(3, len(G))), tiled(sparse.csr_array(G))
    assert isinstance(tiles, Tiles) and len(tiles.tiles) < 30
    close(x @ tiles, x @ G)
    close(x[:, 300:777] @ tiles[300:777], x[:, 300:777] @ G[300:777])


@pytest.mark.parametrize("voxels", [30, 5100])
def test_a_block_diagonal_design(voxels):
    G, frame, rng = blocks()
    Z, w = rng.standard_normal((len(G), voxels), np.float32), rng.uniform(1, 2, len(G))
    root = np.sqrt(w / w.mean())[:, None]
    F = np.linalg.qr(root * np.column_stack([np.ones(len(G)), G]))[0][:, 1:]
    inner = F.T @ (root * Z)
    res = cpca("Z ~ G", weights=w, context={"Z": Z, "G": frame}).fit()
    assert sparse.issparse(res._analysis.rows.design.matrix)
    close(res.part().ss, np.sum(inner**2))
    close(res.components(3).singular_values, singular_values(inner)[:3])


def test_a_sparse_design_equals_a_dense_one_beside_collinear_covariates():
    G, frame, rng = blocks()
    data = pd.DataFrame({"x": rng.normal(size=len(G)), "g": np.resize(list("abc"), len(G))})
    data["z"] = data["x"] + 1e-4 * rng.normal(size=len(G))
    Z = rng.normal(size=(len(G), 3))
    quick, plain = (
        cpca("Z ~ x + z + g + G", data, context={"Z": Z, "G": own}).fit()
        for own in (frame, pd.DataFrame(G))
    )
    close(quick.anova(typ=2)["F"], plain.anova(typ=2)["F"])
    close(quick.params, plain.params)
    close(quick.means("g"), plain.means("g"))
    close(quick.predict({**data[:5], "G": frame[:5]}), plain.fittedvalues[:5])


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("term", ["g", "Condition(C(id))"])
def test_tall_permutations_are_those_of_the_plain_route(monkeypatch, weights, term):
    data = sample(rows=1000).assign(id=np.arange(1000) // 4)
    res = cpca(f"y ~ x + h + {term}", data, weights=weights).fit()
    plain = res.permutation_test(permutations=40, seed=1).attrs["null"]
    monkeypatch.setattr("cpca.inference.permutation.statistics.f_ratio._TALL", 1)
    for name, null in res.permutation_test(permutations=40, seed=1).attrs["null"].items():
        close(null, plain[name])


@pytest.mark.parametrize("shape", [(3000, 400), (400, 3000)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_a_pass_notices_a_change_to_borrowed_data(shape, dtype):
    Z = np.random.default_rng(0).normal(0, 20, shape).astype(dtype)
    res = cpca("Z ~ 1", context={"Z": Z}).fit()
    Z[[7, 8]] = Z[[8, 7]]
    with pytest.raises(CPCAError, match="were changed"):
        _ = res.components(2).scores


def test_main_effects_are_coded_as_formulaic_codes_them(monkeypatch):
    formula = "y ~ C(g, contr.helmert) + h + poly(x, 2) + Condition(w) + C(x > 0)"
    quick = cpca(formula, sample()).fit()
    monkeypatch.setattr(Plan, "_has_main_effects_only", False)
    plain = cpca(formula, sample()).fit()
    pd.testing.assert_frame_equal(quick.params, plain.params)
    pd.testing.assert_frame_equal(quick.anova(typ=3), plain.anova(typ=3))


@pytest.mark.parametrize("late", [False, True])
def test_counted_burt_tables(late):
    """A category that first occurs late in the table takes the other route."""
    rng = np.random.default_rng(0)
    items = pd.DataFrame(rng.choice(list("abc"), (9000, 3)), columns=list("pqr"))
    items.loc[8990:, "p"] = "d" if late else "a"
    Z = np.hstack([dummies(items[name]) for name in items])
    white = (Z - Z.mean(axis=0)) / np.sqrt(3 * Z.sum(axis=0))
    close(mca("p + q + r ~ 1", items).fit().components(3).ss, singular_values(white)[:3] ** 2)


def test_a_long_triangle_has_the_cross_products():
    matrix = np.random.default_rng(0).normal(size=(20_003, 5))
    matrix[:, 3] = matrix[:, 0] - matrix[:, 1]
    close(np.abs(upper_triangle(matrix))[:3], np.abs(np.linalg.qr(matrix, mode="r"))[:3])
    assert abs(upper_triangle(matrix)[3, 3]) < 1e-10


@pytest.mark.parametrize("cached", [500, 100_000])
def test_absorbed_subjects_permute_as_their_columns_do(monkeypatch, cached):
    monkeypatch.setattr("cpca.inference.permutation.statistics.within_groups._CACHED_CELLS", cached)
    rng = np.random.default_rng(0)
    names = {
        "s": np.arange(800) * 2 // 7,
        "x": rng.normal(size=800),
        "Z": rng.normal(size=(800, 70)),
    }
    orders = rng.permuted(np.tile(np.arange(800), (9, 1)), axis=1)
    fits = (cpca(f"Z ~ x + Condition({s})", context=names).fit() for s in ("C(s)", "C(s, Sum)"))
    absorbed, plain = (res.permutation_test(permutations=orders).attrs["null"] for res in fits)
    close(*(np.array(list(null.values())) for null in (absorbed, plain)))


def test_threads_give_the_answers_of_one(monkeypatch):
    """The tests' workers run without threads, so the threaded routes are tried here."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(900, 70))).add_prefix("y")
    data = data.assign(s=np.arange(900) // 3, x=rng.normal(size=900))
    monkeypatch.setattr("cpca.inference.permutation.statistics.f_ratio._TALL", 1)
    nulls = []
    for count in (1, 2):
        monkeypatch.setattr("cpca.linalg.threads.thread_count", lambda count=count: count)
        res = cpca("y ~ x + Condition(C(s))", data).fit()
        nulls.append(res.permutation_test(permutations=49, seed=1).attrs["null"]["x x Total"])
    close(*nulls)
