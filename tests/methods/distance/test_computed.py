"""Distances by name and by function, against vegan, cluster and SciPy; and degenerate cases."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial import distance as sd
from support import close

from cpca import CPCAError, dbrda

R = json.loads((Path(__file__).parents[2] / "reference" / "named_distances.json").read_text())
COUNTS = np.random.default_rng(0).poisson(1.5, (150, 12)).astype(float)


def check(condensed, formula, data=None, *, distance, **context):
    """The principal coordinates must have the eigenvalues and the rows of Gower's matrix."""
    squares = sd.squareform(condensed) ** 2
    centring = np.eye(len(squares)) - 1 / len(squares)
    values, vectors = np.linalg.eigh(-centring @ squares @ centring / 2)
    res = dbrda(formula, data, distance=distance, context=context).fit()
    components = res.components()
    close(res.total_ss, values.sum())
    u = components.u.to_numpy()
    close(u * components.ss.to_numpy() @ u.T, vectors * values.clip(0) @ vectors.T, 1e-8)


@pytest.mark.parametrize("name", ["hellinger", "chord", "gower"])
def test_a_name_is_vegdists(dune, name):
    check(R[name], "species ~ 1", dune, distance=name)
    check(R[name], "y ~ 1", distance=name, y=sparse.csr_array(dune.filter(like="species").values))


def test_aitchison_is_vegdists_and_zeros_have_a_remedy(dune):
    check(R["aitchison"], "{species + 1} ~ 1", dune, distance="aitchison")
    with pytest.raises(CPCAError, match=r"is 0 in row 1.*clr\(y, pseudocount=1\)"):
        dbrda("species ~ 1", dune, distance="aitchison")
    check(R["aitchison"], "clr(species, pseudocount=1) ~ 1", dune, distance="euclidean")


def test_gower_counts_a_constant_response_as_vegdist_does(dune):
    check(R["gower_with_constant"], "species + one ~ 1", dune.assign(one=1), distance="gower")


@pytest.mark.parametrize("manure", ["C(Manure)", "category"])
def test_gower_of_mixed_types_is_daisys(dune, manure):
    table = dune.assign(
        constant=1,
        Use=dune.Use.astype(str),
        Moisture=pd.Categorical(dune.Moisture, range(1, 6), ordered=True),
        category=pd.Categorical(dune.Manure, ordered=False),
    )
    formula = f"A1 + Management + Use + constant + Moisture + {manure} ~ 1"
    check(R["daisy"], formula, table, distance="gower")
    gap = table.iloc[:1].assign(A1=1000, Moisture=table.Moisture.iloc[:1].where([False]))
    check(R["daisy"], formula, pd.concat([table, gap.set_axis([99])]), distance="gower")


def test_constant_and_aliased_responses_add_nothing(dune):
    six = dune.filter(like="species").to_numpy()[:, :6]
    more = np.c_[six, np.full(20, 0.1), six.sum(axis=1) / 3]
    check(R["mahalanobis"], "y ~ 1", distance="mahalanobis", y=more)
    check(sd.pdist(six, "seuclidean"), "y ~ 1", distance="seuclidean", y=more[:, :7])


@pytest.mark.parametrize("name", ["mahalanobis", "seuclidean", "dice", "cityblock"])
def test_scipys_function_learns_from_all_rows(name):
    values = COUNTS > 0 if name == "dice" else COUNTS
    check(sd.pdist(values, name), "y ~ 1", distance=getattr(sd, name), y=COUNTS)


@pytest.mark.parametrize("name", ["dice", "mahalanobis", "seuclidean", "yule", "precomputed"])
def test_a_function_is_called_as_given_whatever_its_name(name):
    def function(u, v):
        u -= v  # writing to an argument must not reach the next pair
        return np.abs(u).sum()

    function.__name__ = name
    check(sd.pdist(COUNTS[:70], "cityblock"), "y ~ 1", distance=function, y=COUNTS[:70])


def test_a_function_gets_only_the_variances_that_it_lacks():
    def standardised(u, v, V):
        return np.sqrt(np.sum((u - v) ** 2 / V))

    def mahalanobis(u, v, VI):
        return np.sqrt((u - v) @ VI @ (u - v))

    check(sd.pdist(COUNTS, "seuclidean"), "y ~ 1", distance=standardised, y=COUNTS)
    check(sd.pdist(COUNTS, "mahalanobis"), "y ~ 1", distance=mahalanobis, y=COUNTS)
    check(sd.pdist(COUNTS), "y ~ 1", distance=partial(mahalanobis, VI=np.eye(12)), y=COUNTS)


@pytest.mark.parametrize("distance", ["jensenshannon", sd.jensenshannon])
def test_proportional_rows_have_no_jensen_shannon_distance(distance):
    y = np.array([[2, 3, 5], [6, 9, 15], [1, 1, 4], [9, 2, 1], [7, 3, 1], [5, 5, 2]], float)

    def divergence(p, q):
        return max(np.sum(p * np.log(2 * p / (p + q)) + q * np.log(2 * q / (p + q))) / 2, 0)

    wanted = np.sqrt(sd.pdist(y / y.sum(axis=1, keepdims=True), divergence))
    check(wanted, "y ~ 1", distance=distance, y=y)


NORMAL = np.random.default_rng(0).normal(size=(20, 50))
PROPORTIONAL = np.outer(np.arange(1, 9), [2, 3, 7])


@pytest.mark.parametrize(
    ("distance", "y", "words", "remedy"),
    [
        ("mahalanobis", NORMAL, "more rows than responses", "seuclidean"),
        (sd.mahalanobis, NORMAL[:, :19], "more rows than responses", "seuclidean"),
        ("mahalanobis", NORMAL[[0, *range(20)]], "more rows than responses", "seuclidean"),
        ("correlation", np.r_[NORMAL, np.full((1, 50), 0.1)], "row 20 has the same", "euclidean"),
        ("jaccard", COUNTS + 1, "only presence", "euclidean"),
        ("hamming", NORMAL, "unequal values", "euclidean"),
        ("braycurtis", np.diag(np.arange(1, 7))[:5], "no response occurs in two", "euclidean"),
        *(
            (name, PROPORTIONAL, "same profile", "euclidean")
            for name in ("aitchison", "chord", "cosine", "hellinger", "jensenshannon")
        ),
    ],
)
def test_a_degenerate_case_is_refused_by_cause(distance, y, words, remedy):
    with pytest.raises(CPCAError, match=f"{words}.*distance='{remedy}'"):
        dbrda("y ~ x", distance=distance, context={"y": y, "x": np.arange(len(y))})
    varying = y[:, np.ptp(y, axis=0) > 0]
    wanted = np.sum(sd.pdist(varying, remedy) ** 2) / len(y)
    close(dbrda("y ~ 1", distance=remedy, context={"y": y}).fit().total_ss, wanted)
