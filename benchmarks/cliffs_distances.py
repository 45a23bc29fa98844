"""Distances from large tables, and wide files, beside their baselines."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from timing import OURS, PEERS, measure

from cpca import dbrda, permanova, read_table


def counts(shares, rows):
    """Each taxon occurs in its share of the rows."""
    rng = np.random.default_rng(0)
    is_held = rng.random((rows, len(shares)), np.float32) < shares
    table = np.zeros(is_held.shape)
    table[is_held] = np.ceil(rng.lognormal(1, 1.5, is_held.sum()))
    return table


def uneven(width):
    """A few taxa are common and most are rare, which fills about 5% of the cells."""
    return np.random.default_rng(1).lognormal(-4.7, 2, width)


def total_ss(distances, rows):
    return [distances @ distances / rows]


def bray_curtis(shares, rows=2000):
    table = counts(shares, rows)
    design = pd.DataFrame({"group": np.resize(list("abcd"), rows)})

    def ours(Y):
        tests = permanova("Y ~ group", design, seed=0, context={"Y": Y})
        return [tests.loc[["group", "Residual"], "sum_sq"].sum()]

    yield measure("cpca", partial(ours, table), OURS)
    yield measure("SciPy's pdist alone", lambda: total_ss(pdist(table, "braycurtis"), rows), 1)
    yield measure("cpca, from a sparse array", partial(ours, sparse.csr_array(table)), OURS)


def dense_table():
    table = np.random.default_rng(0).lognormal(size=(1000, 2000))
    scope = {"Y": table}
    yield measure("cpca", lambda: [dbrda("Y ~ 1", context=scope).fit().total_ss], OURS)
    yield measure("SciPy's pdist alone", lambda: total_ss(pdist(table, "braycurtis"), 1000), PEERS)


def jaccard():
    table = counts(np.minimum(uneven(10_000) * 8, 1), 400)

    def fitted(distance, Y):
        return [dbrda("Y ~ 1", distance=distance, context={"Y": Y}).fit().total_ss]

    def by_product():
        present = np.float32(table > 0)
        shared = np.float64(present @ present.T)
        either = np.add.outer(shared.diagonal(), shared.diagonal()) - shared
        return fitted("precomputed", squareform(1 - shared / either))

    yield measure("cpca", partial(fitted, "jaccard", table), OURS)
    yield measure("one product, then the fit", by_product, OURS)


def genotype_file():
    calls = np.random.default_rng(0).choice(["AA", "AG", "GG"], (50, 2000))
    with TemporaryDirectory() as folder:
        path = Path(folder, "calls.csv")
        pd.DataFrame(calls).add_prefix("snp").to_csv(path, index=False)
        yield measure("cpca", lambda: read_table(path).shape, OURS)
        yield measure("pandas' read_csv", lambda: pd.read_csv(path).shape, OURS)


CASES = {
    "bray_even": (
        "PERMANOVA from 2,000 × 10,000 counts, each taxon in 5% of the rows",
        partial(bray_curtis, np.full(10_000, 0.05)),
    ),
    "bray_uneven": (
        "PERMANOVA from 2,000 × 10,000 counts, a few taxa common and most rare",
        partial(bray_curtis, uneven(10_000)),
    ),
    "bray_dense": ("Bray–Curtis fit, 1,000 × 2,000 without zeros", dense_table),
    "jaccard": ("Jaccard fit, 400 × 10,000", jaccard),
    "text_columns": ("Reading 50 × 2,000 columns of text", genotype_file),
}
