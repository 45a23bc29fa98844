"""The shapes of data that users bring, each beside a baseline that does less or is done by hand."""

import numpy as np
import pandas as pd
from timing import OURS, PEERS, measure

from cpca import cpca, fir


def visits(subjects, width):
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(4 * subjects), 4)
    design = pd.DataFrame(
        {"subject": subject, "visit": visit, "group": subject % 2}, dtype="category"
    )
    design["x"] = rng.normal(size=len(design))
    Z = rng.normal(size=(len(design), width)) + rng.normal(size=(subjects, width))[subject]
    return design, {"Z": Z + design[["x"]].to_numpy() * rng.normal(0, 0.3, width)}


def subject_permutations(subjects, term):
    design, names = visits(subjects, 200)
    for name, right in (("cpca", f"x + visit + {term}"), ("without the subjects", "x + visit")):
        res = cpca(f"Z ~ {right}", design, context=names).fit()
        yield measure(name, lambda res=res: res.permutation_test(seed=0).iloc[:0, 0], OURS)


def subject_fit(subjects, term):
    design, names = visits(subjects, 200)

    def run(right):
        res = cpca(f"Z ~ {right}", design, context=names).fit()
        return (res.anova(), res.components(2).loadings, [])[2]

    yield measure("cpca", lambda: run(f"x + visit + {term}"), OURS)
    yield measure("without the subjects", lambda: run("x + visit"), OURS)


def scans(subjects=30, each=300, voxels=20_000, columns=32):
    """A dense block for each subject, and four networks."""
    rng = np.random.default_rng(0)
    blocks = rng.normal(size=(subjects, each, columns))
    courses = (blocks @ rng.normal(size=(columns, 4))).reshape(-1, 4) / 30
    Z = rng.standard_normal((subjects * each, voxels), np.float32)
    Z += courses.astype(np.float32) @ rng.standard_normal((4, voxels), np.float32)
    return blocks, Z


def imaging(**shape):
    from scipy import sparse

    blocks, Z = scans(**shape)
    names = {"Z": Z, "G": pd.DataFrame.sparse.from_spmatrix(sparse.block_diag(blocks)).fillna(0)}

    def ours():
        res = cpca("Z ~ 0 + G", center=False, context=names).fit()
        four = res.components(4)
        return (four.loadings, [res.rsquared, *four.ss])[1]

    def by_hand():
        pieces = zip(blocks, np.split(Z, len(blocks)), strict=True)
        inner = []
        total = 0
        for block, own in ((block, own.astype(float)) for block, own in pieces):
            inner.append(np.linalg.qr(block)[0].T @ own)
            total += np.vdot(own, own)
        inner = np.vstack(inner)
        squares, vectors = np.linalg.eigh(inner @ inner.T)
        return (inner.T @ vectors[:, -4:], [squares.sum() / total, *squares[:-5:-1]])[1]

    yield measure("cpca", ours, OURS)
    yield measure("QR by subject, by hand", by_hand, OURS)


def task_fmri():
    """As the manual writes it: two runs a subject, scaled within them."""
    rng = np.random.default_rng(0)
    Z = scans()[1]
    runs = pd.MultiIndex.from_product([range(30), [1, 2]], names=["subject", "run"])
    table, events = (runs.repeat(count).to_frame(index=False) for count in (150, 24))
    events["onset"] = rng.uniform(0, 280, 1440)
    events["trial_type"] = np.arange(1440) % 4

    def ours():
        names = {"Z": Z, "G": fir(events, table, tr=2, bins=8)}
        formula = "scale(Z, by=[subject, run]) ~ G + Condition(C(subject):C(run))"
        four = cpca(formula, table, context=names).fit().components(4)
        return (four.loadings, four.predictor_weights, [])[2]

    yield measure("cpca", ours, PEERS)


def square(size=5000):
    from sklearn.decomposition import PCA

    rng = np.random.default_rng(0)
    design = pd.DataFrame({"x": rng.normal(size=size)})
    Z = rng.normal(size=(size, size)) + rng.normal(size=(size, 2)) * [2, 1] @ rng.normal(
        size=(2, size)
    )

    def ours():
        two = cpca("Z ~ x", design, context={"Z": Z}).fit().components(2, "Residual")
        return (two.scores, two.loadings, [])[2]

    yield measure("cpca", ours, OURS)
    pca = PCA(2, svd_solver="randomized", random_state=0)
    yield measure("scikit-learn's randomised PCA", lambda: pca.fit_transform(Z)[:0, 0], OURS)


def big_summary():
    """Pure noise, whose close eigenvalues are the solver's slowest case."""
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((9000, 20_000), np.float32)
    design = {"x": rng.normal(size=9000)}

    def ours():
        return (str(cpca("Z ~ x", design, context={"Z": Z}).fit().summary()), [])[1]

    yield measure("cpca", ours, 1)
    yield measure("Z Z' in float32", lambda: (Z @ Z.T)[:0, 0], 1)


def tall_permutations(design, Z, formula):
    res = cpca(formula, design, context={"Z": Z}).fit()
    yield measure("cpca", lambda: res.permutation_test(seed=0).iloc[:0, 0], 1)
    F = np.random.default_rng(0).normal(size=(12 * 9, len(Z)))
    for name, count in (("the 999 bare products F'Z", 1), ("the same, nine in one product", 9)):
        own = F[: 12 * count]
        yield measure(name, lambda F=own, n=999 // count: [(F @ Z)[:0, 0] for _ in range(n)][0], 1)


def trials(subjects, levels, each, is_unequal):
    rng = np.random.default_rng(0)
    factors = list("abc")[: len(levels)]
    places = np.indices((subjects, *levels, each)).reshape(len(levels) + 2, -1).T
    d = pd.DataFrame(places, columns=["subject", *factors, "trial"])
    if is_unequal:
        d = d[(rng.random(len(d)) > 0.15) | (d.trial == 0)].reset_index(drop=True)
    d[factors] = np.array(list("uvwxyz"))[d[factors]]
    d["y"] = rng.normal(size=len(d)) + rng.normal(size=subjects)[d.subject]
    return d, " * ".join(factors)


def within_subjects(call, subjects, levels, each, is_unequal=False):
    """From the table to the answer. Equal trials give the same one by both routes."""
    d, within = trials(subjects, levels, each, is_unequal)
    follow_up = {
        "effect_table": lambda res: res.effect_table()["F"],
        "summary": lambda res: (str(res.summary()), [])[1],
        "contrasts": lambda res: res.contrasts("a", by="b")["estimate"],
        "permutation_test": lambda res: res.permutation_test(seed=0).iloc[:0, 0],
    }[call]
    routes = {
        "cpca": (f"y ~ {within} + Error(subject / ({within}))", {}),
        "`subject=`, `aggregate=`": (
            f"y ~ 1 | {within}",
            {"subject": "subject", "aggregate": "mean"},
        ),
    }
    for name, (formula, options) in routes.items():

        def run(formula=formula, options=options):
            answer = follow_up(cpca(formula, d, **options).fit())
            return [] if is_unequal else answer

        yield measure(name, run, OURS)
