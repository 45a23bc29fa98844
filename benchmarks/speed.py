"""Time cpca and its peers on the same data, check that they agree, and print a table.

    python benchmarks/speed.py [CASE ...] [--alone]

Times are medians. Memory is the peak beyond the data, from a separate run under tracemalloc (for
vegan, from R's gc). vegan needs Rscript, and the other peers the `bench` extra.
"""

import argparse
import json
import subprocess
import tempfile
from functools import partial
from importlib.metadata import version
from pathlib import Path

import cliffs_blocks
import cliffs_distances
import cliffs_permutations
import cliffs_terms
import many_predictors
import mixed_models
import numpy as np
import pandas as pd
import shapes
from scipy import sparse
from scipy.spatial.distance import cdist, pdist, squareform
from threadpoolctl import threadpool_info
from timing import OURS, PEERS, measure

from cpca import ca, cpca, datasets, mca, permanova, read_table

FORMULA = "Z ~ g + x1 + x2 + x3"


def simulate(rows, width, density=None):
    rng = np.random.default_rng(0)
    design = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x1", "x2", "x3"])
    design.insert(0, "g", pd.Categorical(rng.choice(list("abcdefghij"), rows)))
    if density is None:
        z = rng.normal(size=(rows, width)) + design.iloc[:, 1:].to_numpy() @ rng.normal(
            0, 0.3, (3, width)
        )
    else:
        z = (rng.poisson(2, (rows, width)) + 1.0) * (rng.random((rows, width)) < density)
    return pd.concat([design, pd.DataFrame(z).add_prefix("Z")], axis=1)


def ordinate(method, data, formula=FORMULA, **context):
    res = method(formula, data, context=context).fit()
    res.anova()
    parts = [res.components(2, rows) for rows in (None, "Residual")]
    return np.concatenate([(part.scores, part.loadings, part.eigenvalues)[2] for part in parts])


def vegan(case, data):
    z = data.iloc[:, 4:].to_numpy()
    with tempfile.TemporaryDirectory() as folder:
        z.T.tofile(Path(folder, "z.bin"))
        data.iloc[:, :4].to_csv(Path(folder, "design.csv"), index=False)
        arguments = [Path(__file__).with_name("vegan.R"), folder, case, *z.shape, PEERS]
        found = json.loads(subprocess.check_output(["Rscript", *map(str, arguments)]))
    return found | {"name": f"{found['name']} ({found['blas']})"}


def skbio(data):
    from skbio.stats.ordination import rda

    def run():
        x = pd.get_dummies(data.iloc[:, :4], drop_first=True).astype(float)
        values = rda(data.iloc[:, 4:], x).eigvals.to_numpy()[[0, 1, 12, 13]]
        return values**2 / (len(data) - 1)  # it reports singular values

    return measure(f"scikit-bio {version('scikit-bio')}", run, PEERS)


def redundancy(rows, width):
    data = simulate(rows, width)
    yield measure("cpca", partial(ordinate, cpca, data), OURS)
    yield vegan("rda", data)
    yield skbio(data)


def permutations(case):
    data = simulate(1000, 200)
    res = cpca(FORMULA, data).fit()
    by = "model" if case == "overall" else "term"
    typ = 3 if case == "margin" else 1
    yield measure("cpca", lambda: res.permutation_test(by, typ=typ, seed=0)["F"], OURS)
    yield vegan(case, data)


def tall_permutations():
    data = simulate(200_000, 100)
    return shapes.tall_permutations(data.iloc[:, :4], data.iloc[:, 4:].to_numpy(), FORMULA)


def distances(rows, right):
    """Every program starts from the same ready matrix."""
    data = simulate(rows, 50, 0.5)
    square = squareform(pdist(data.iloc[:, 4:], "braycurtis"))
    design = data.iloc[:, :4].assign(
        four=pd.Categorical(np.arange(rows) % 4),
        six=pd.Categorical(np.arange(rows) % 6),
        fifty=pd.Categorical(np.arange(rows) % 50),
    )

    def ours():
        options = {"distance": "precomputed", "seed": 0, "context": {"D": square}}
        return permanova(f"D ~ {right}", design, **options)["F"].dropna()

    yield measure("cpca", ours, OURS if rows < 5000 else PEERS if rows < 20_000 else 1)
    if "+" in right:
        yield vegan("adonis", data)
    elif rows < 20_000:
        from skbio.stats import distance

        run = partial(distance.permanova, distance.DistanceMatrix(square), design[right].to_numpy())
        name = f"scikit-bio {version('scikit-bio')}"
        yield measure(name, lambda: run(seed=0)["test statistic"], PEERS)


def community(rows, width):
    """Species with bell-shaped responses to x1, x2 and two gradients that were not measured."""
    rng = np.random.default_rng(0)
    design = simulate(rows, 1).iloc[:, :4]
    gradients = np.column_stack([design.x1, design.x2, rng.normal(size=(rows, 2))])
    optima = rng.normal(size=(width, 4))
    tolerances = np.array([0.8, 1.1, 1.5, 2.2])
    away = cdist(gradients / tolerances, optima / tolerances, "sqeuclidean")
    counts = rng.poisson(np.exp(rng.normal(-1.8, 0.8, width) - away / 2)) + 0.0
    counts[np.arange(rows), away.argmin(axis=1)] += 1  # so that no row or column is empty
    counts[away.argmin(axis=0), np.arange(width)] += 1
    return pd.concat([design, pd.DataFrame(counts).add_prefix("Z")], axis=1)


def canonical(is_noise):
    data = simulate(5000, 2000, 0.05) if is_noise else community(5000, 2000)
    yield measure("cpca", partial(ordinate, ca, data), OURS)
    yield vegan("cca", data)


def multiple():
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(200_000, 2)) @ rng.normal(size=(2, 20)) + rng.normal(
        size=(200_000, 20)
    )
    data = pd.DataFrame({f"q{k}": pd.qcut(traits[:, k], 5, list("abcde")) for k in range(20)})

    def ours():
        res = mca("q ~ 1", data).fit()
        two = res.components(2)
        return (res.anova(), two.scores, two.loadings, two.eigenvalues)[3]

    def theirs():
        import prince

        fit = prince.MCA(2, random_state=0).fit(data)
        return (fit.row_coordinates(data), fit.column_coordinates(data), fit.eigenvalues_)[2]

    yield measure("cpca", ours, OURS)
    yield measure(f"prince {version('prince')}", theirs, PEERS)


def bootstrap():
    data = simulate(1000, 200)
    two = cpca(FORMULA, data).fit().components(2)

    def loop():
        rng = np.random.default_rng(0)
        found = []
        for _ in range(1000):
            again = cpca(FORMULA, data.iloc[rng.integers(1000, size=1000)]).fit().components(2)
            found.append(again.rotate("procrustes", target=two.loadings).loadings)
        return np.std(found, axis=0, ddof=1)

    yield measure("cpca", lambda: two.bootstrap(1000, seed=0).se, OURS)
    yield measure("a loop of cpca's fit()", loop, 1)


def small():
    import statsmodels.formula.api as smf

    growth = datasets.load("growth")
    yield measure("cpca", lambda: cpca("distance ~ sex", growth).fit().params.iloc[:, 0], 101)
    name = f"statsmodels {version('statsmodels')} OLS"
    yield measure(name, lambda: smf.ols("distance8 ~ sex", growth).fit().params, 101)


def alone(rows):
    yield measure("cpca", partial(ordinate, cpca, simulate(rows, 100)), OURS)


def sparse_table():
    rng = np.random.default_rng(0)
    cells = rng.integers(200_000, size=4_000_000), rng.integers(20_000, size=4_000_000)
    z = sparse.csr_array((rng.poisson(2, 4_000_000) + 1.0, cells))
    yield measure("cpca", partial(ordinate, ca, simulate(200_000, 1).iloc[:, :4], Z=z), PEERS)


def reading(rows, width, counts=False):
    data = simulate(rows, width - 4, 0.3 if counts else None).round(4)
    data = data.astype(dict.fromkeys(data.columns[4:], int)) if counts else data
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        data.to_csv(path, index=False)

        def run(read):
            return read(path).iloc[:, 1:4].abs().sum().to_numpy()

        yield measure("cpca", partial(run, read_table), OURS)
        yield measure(f"pandas {pd.__version__} read_csv", partial(run, pd.read_csv), OURS)


CASES = {
    "tall": ("RDA 200,000 × 100", partial(redundancy, 200_000, 100)),
    "wide": ("RDA 500 × 50,000", partial(redundancy, 500, 50_000)),
    "overall": ("999 permutations, overall", partial(permutations, "overall")),
    "term": ("999 permutations, by term", partial(permutations, "term")),
    "margin": ("999 permutations, by margin", partial(permutations, "margin")),
    "adonis": ("PERMANOVA, 1,000 rows, three terms", partial(distances, 1000, "g + x1 + x2")),
    "permanova": ("PERMANOVA, 1,000 rows, four groups", partial(distances, 1000, "four")),
    "permanova-six": ("PERMANOVA, 1,000 rows, six groups", partial(distances, 1000, "six")),
    "permanova-ten": ("PERMANOVA, 1,000 rows, ten groups", partial(distances, 1000, "g")),
    "permanova-fifty": ("PERMANOVA, 1,000 rows, fifty groups", partial(distances, 1000, "fifty")),
    "permanova-5000": ("PERMANOVA, 5,000 rows, four groups", partial(distances, 5000, "four")),
    "permanova-20000": ("PERMANOVA, 20,000 rows, four groups", partial(distances, 20_000, "four")),
    "cca": ("CCA 5,000 × 2,000, with gradients", partial(canonical, False)),
    "cca-noise": ("The same, pure noise", partial(canonical, True)),
    "mca": ("MCA 200,000 × 20 items", multiple),
    "bootstrap": ("1,000 bootstrap samples", bootstrap),
    "small": ("27 × 4 fit", small),
    "taller": ("RDA 2,000,000 × 100", partial(alone, 2_000_000)),
    "sparse": ("Sparse CCA 200,000 × 20,000, 0.1%", sparse_table),
    **{
        f"{kind}-{role.lower()}": (f"{title}, `{role}(subject)`", partial(case, f"{role}(subject)"))
        for kind, title, case in (
            (
                "permute",
                "999 permutations, 1,000 subjects",
                partial(shapes.subject_permutations, 1000),
            ),
            (
                "more",
                "999 permutations, 10,000 subjects",
                partial(shapes.subject_permutations, 10_000),
            ),
            (
                "between",
                "999 permutations, 2,500 subjects",
                partial(shapes.subject_permutations, 2500),
            ),
            ("some", "Fit, 10,000 subjects", partial(shapes.subject_fit, 10_000)),
            ("many", "Fit, 100,000 subjects", partial(shapes.subject_fit, 100_000)),
        )
        for role in ("Condition", "Error")
    },
    **{
        f"trials-{name}-{call}": (
            f"`{call}()`, {title}",
            partial(shapes.within_subjects, call, *shape),
        )
        for name, title, shape in (
            ("two", "300 subjects, 2 × 2 cells of 50 trials", (300, (2, 2), 50)),
            ("unequal", "300 subjects, 2 × 2 × 3 cells of up to 20", (300, (2, 2, 3), 20, True)),
            ("many", "the same with 1,200 subjects", (1200, (2, 2, 3), 20, True)),
            (
                "three",
                "300 subjects, 2 × 3 × 4 cells of up to 10",
                (300, (2, 3, 4), 10, True),
            ),
        )
        for call in ("effect_table", "summary", "contrasts", "permutation_test")
    },
    **mixed_models.CASES,
    **many_predictors.CASES,
    **cliffs_permutations.CASES,
    **cliffs_blocks.CASES,
    **cliffs_distances.CASES,
    **cliffs_terms.CASES,
    "imaging": ("Imaging, 9,000 × 20,000, 960 columns", shapes.imaging),
    "imaging-subjects": ("The same with 3 subjects", partial(shapes.imaging, subjects=3)),
    "imaging-voxels": ("The same with 2,000 voxels", partial(shapes.imaging, voxels=2000)),
    "fmri": ("Task fMRI, 9,000 × 20,000, scaled by run", shapes.task_fmri),
    "square": ("Two residual components, 5,000 × 5,000", shapes.square),
    "summary": ("`summary()`, 9,000 × 20,000", shapes.big_summary),
    "permute-tall": ("999 permutations, 200,000 × 100", tall_permutations),
    "read-tall": ("Read CSV 200,000 × 50", partial(reading, 200_000, 50)),
    "read-counts": ("Read CSV 200,000 × 50 counts", partial(reading, 200_000, 50, True)),
    "read-wide": ("Read CSV 100 × 50,000", partial(reading, 100, 50_000)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    options = parser.parse_args()
    blas = {"architecture": "unknown"} | max(
        threadpool_info(), key=lambda i: "numpy" in i["filepath"]
    )
    print(
        "BLAS: {internal_api} {version}, {architecture} kernel, {num_threads} threads\n".format(
            **blas
        )
    )
    print("| Work | Program | Seconds | Peak MB | Ratio | Difference |\n|---|---|--:|--:|--:|--:|")
    for title, case in (CASES[name] for name in options.cases or CASES):
        runs = case()
        ours = next(runs)
        print(
            f"| {title} | cpca | {ours['seconds']:.3g} | {ours['megabytes']:.0f} | | |", flush=True
        )
        for peer in () if options.alone else runs:
            difference = np.abs(np.asarray(peer["answer"]) / np.asarray(ours["answer"]) - 1)
            difference, shown = (
                (difference.max(), f"{difference.max():.0e}") if difference.size else (0, "")
            )
            ratio = peer["seconds"] / ours["seconds"]
            figures = f"{peer['seconds']:.3g} | {peer['megabytes']:.0f} | {ratio:.1f}×"
            print(f"| | {peer['name']} | {figures} | {shown} |", flush=True)
            if not difference < 1e-6:
                raise SystemExit(f"{peer['name']} disagrees with cpca.")


if __name__ == "__main__":
    main()
