"""Every way to give distances has one answer, and a faulty one is named."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import braycurtis, pdist, squareform
from support import DISTANCES, close

from cpca import CPCAError, CPCAWarning, cpca, dbrda, permanova
from cpca.cli import main
from cpca.methods.distance.named import NAMES

WANTED = DISTANCES["terms"]["sum_sq"]
NOT_SCIPYS = {"aitchison", "chord", "gower", "hellinger", "ruzicka"}


@pytest.fixture
def square(dune):
    values = squareform(pdist(dune.filter(like="species"), "braycurtis"))
    return pd.DataFrame(values, dune.index, dune.index)


class DistanceMatrix:
    """The members of scikit-bio's class that are read. Its ids are always text."""

    def __init__(self, frame):
        self.data, self.ids = frame.to_numpy(), tuple(map(str, frame.index))

    def condensed_form(self):
        return squareform(self.data)


def sums(given, design, **options):
    options = {"distance": "precomputed", "context": {"D": given}} | options
    return dbrda("D ~ A1 + Management", design, **options).fit().anova()["sum_sq"]


def test_ready_distances_are_matched_by_label(dune, square, tmp_path):
    shuffled = square.sample(frac=1, random_state=0)
    both = shuffled.loc[:, shuffled.index]
    both.to_csv(tmp_path / "d.tsv", sep="\t")
    kept = square.copy()
    unlabelled = square.to_numpy(), squareform(square)
    for given in (square, shuffled, both, DistanceMatrix(both), tmp_path / "d.tsv", *unlabelled):
        close(sums(given, dune), WANTED, 1e-8)
    assert square.equals(kept)


def test_a_row_dropped_from_the_design_leaves_the_distances(dune, square):
    gap = dune.assign(A1=dune.A1.where(dune.index != 7))
    wanted = dbrda("species ~ A1 + Management", dune.drop(7)).fit().anova()["sum_sq"]
    for given in (square, squareform(square)):
        close(sums(given, gap), wanted)


def test_a_function_takes_two_rows_or_the_matrix(dune):
    for distance in (braycurtis, lambda z: pdist(z, "braycurtis"), "bray"):
        res = dbrda("species ~ A1 + Management", dune, distance=distance).fit()
        close(res.anova()["sum_sq"], WANTED, 1e-8)


@pytest.mark.parametrize("name", sorted(set(NAMES) - NOT_SCIPYS))
def test_each_name_is_scipys(name):
    z = np.random.default_rng(0).poisson(1.2, (150, 25)).astype(float)
    binary = {"dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"}
    wanted = np.sum(pdist(z > 0 if name in binary else z, name) ** 2) / 150
    close(dbrda("z ~ 1", distance=name, context={"z": z}).fit().total_ss, wanted)


@pytest.mark.parametrize(
    ("cell", "value", "words"),
    [
        ((3, 5), 0.01, r"\((3, 5|5, 3)\).*symmetric"),
        ((4, 4), 1.0, r"\(4, 4\).*itself"),
        ((3, 5), np.nan, r"\(3, 5\)"),
        ((3, 5), -1.0, r"\(3, 5\)"),
    ],
)
def test_a_faulty_cell_is_named(dune, square, cell, value, words):
    square = square.copy()
    square.loc[cell] = value
    with pytest.raises(CPCAError, match=words):
        sums(square, dune)


def test_faulty_responses_and_names_are_named(dune, square):
    empty = dune.copy()
    empty.loc[6, dune.columns.str.startswith("species")] = 0
    with pytest.raises(CPCAError, match="row 6 is empty"):
        dbrda("species ~ A1", empty)
    with pytest.raises(CPCAError, match="is negative in row"):
        dbrda("scale(species) ~ A1", dune)
    with pytest.raises(CPCAError, match="braycurtis"):
        dbrda("species ~ A1", dune, distance="braycurtys")
    with pytest.raises(CPCAError, match="20"):
        sums(square.drop(index=20, columns=20).rename(index={1: 99}, columns={1: 99}), dune)


def test_distances_given_as_responses_are_noticed(dune, square):
    with pytest.warns(CPCAWarning, match="dbrda"):
        cpca("D ~ A1", dune, context={"D": square})
    with pytest.warns(CPCAWarning, match="distances already"):
        close(sums(square, dune, distance="braycurtis"), WANTED, 1e-8)


def test_what_cannot_fit_is_refused_at_once():
    with pytest.raises(CPCAError, match="distances"):
        dbrda("z ~ 1", context={"z": np.random.default_rng(0).random((1_000_000, 2))})


def test_one_square_matrix_is_held():
    rng, size = np.random.default_rng(0), 4000
    names = {"z": rng.random((size, 3)), "g": rng.integers(3, size=size)}
    tracemalloc.start()
    permanova("z ~ C(g)", permutations=19, context=names)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * 8 * size**2


@pytest.mark.parametrize("correction", ["lingoes", "cailliez"])
def test_a_correction_of_many_rows_is_the_least_that_serves(correction):
    z = np.random.default_rng(0).poisson(2, (400, 6)) + 0.1
    res = dbrda("z ~ 1", correction=correction, context={"z": z}).fit()
    assert res.negative_share < 1e-9
    assert len(res.components()) == 398  # one more than the mean's eigenvalue has become zero


def test_distances_are_noticed_in_any_order(dune, square):
    shuffled = dune.sample(frac=1, random_state=0)
    with pytest.warns(CPCAWarning, match="dbrda"):
        cpca("D ~ A1", shuffled, context={"D": square})
    with pytest.warns(CPCAWarning, match="distances already"):
        close(sums(square, shuffled, distance="braycurtis"), WANTED, 1e-8)


def test_what_a_function_returns_is_matched_and_checked(dune, square):
    def fit(distance):
        shuffled = dune.sample(frac=1, random_state=0)
        return dbrda("species ~ A1 + Management", shuffled, distance=distance).fit()

    close(fit(lambda z: square).anova()["sum_sq"], WANTED, 1e-8)
    counted = fit(lambda z: DistanceMatrix(pd.DataFrame(squareform(pdist(z, "braycurtis")))))
    close(counted.anova()["sum_sq"], WANTED, 1e-8)
    with pytest.raises(CPCAError, match="similarities"):
        fit(lambda a, b: 1 - braycurtis(a, b))
    with pytest.raises(CPCAError, match="symmetric"):
        fit(lambda a, b: (a - b).clip(0).sum())


@pytest.mark.parametrize("spelling", ["{:03}", "site-{}"])
def test_ids_in_files_find_their_rows(dune, square, spelling, tmp_path):
    square.rename(index=spelling.format, columns=spelling.format).to_csv(tmp_path / "d.csv")
    design = dune.rename(spelling.format).sample(frac=1, random_state=0)
    for given in (design, design.reset_index()):
        close(sums(tmp_path / "d.csv", given), WANTED, 1e-8)


def test_distances_may_cover_more_rows_than_a_labelled_design(dune, square):
    wanted = dbrda("species ~ A1 + Management", dune.drop(7)).fit().anova()["sum_sq"]
    with pytest.warns(CPCAWarning, match="no row for 7"):
        close(sums(square, dune.drop(7)), wanted)
    with pytest.raises(CPCAError, match="do not match"):
        sums(pd.DataFrame(square.to_numpy()), dune.drop(7).reset_index(drop=True))


def test_the_command_takes_a_distance(dune, tmp_path, capsys):
    dune.to_csv(tmp_path / "dune.csv")
    words = ["species ~ A1 + Management", str(tmp_path / "dune.csv"), "--method", "dbrda"]
    main([*words, "--distance", "jaccard", "--permutations", "99"])
    assert f"{DISTANCES['jaccard']['F'][0]:.4f}" in capsys.readouterr().out


@pytest.mark.parametrize("spelling", ["{:03}".format, "s{}".format, int, lambda k: k + 1])
def test_a_column_of_ids_decides_over_row_numbers(dune, square, spelling, tmp_path):
    ids = [spelling(k) for k in range(20)]
    pd.DataFrame(square.to_numpy(), ids, ids).to_csv(tmp_path / "d.csv")
    design = dune.filter(["A1", "Management"]).assign(id=ids).sample(frac=1, random_state=0)
    design.to_csv(tmp_path / "design.csv", index=False)
    if spelling is int:  # labels that only count could as well mean positions
        with pytest.raises(CPCAError, match="set_index"):
            sums(tmp_path / "d.csv", tmp_path / "design.csv")
        return
    close(sums(tmp_path / "d.csv", tmp_path / "design.csv"), WANTED, 1e-8)
    numbered = design.reset_index(drop=True)
    with pytest.warns(CPCAWarning, match="no row for"):
        found = sums(tmp_path / "d.csv", numbered.iloc[1:])
    wanted = dbrda("species ~ A1 + Management", dune.drop(design.index[0])).fit().anova()
    close(found, wanted["sum_sq"])


def test_text_ids_are_found_in_a_sorted_table_and_a_bad_one_is_named(dune, square):
    named = square.rename(index="s{}".format, columns="s{}".format)
    design = dune.rename("s{}".format).reset_index(names="site").sort_values("A1")
    res = dbrda("D ~ A1 + Management", design, distance="precomputed", context={"D": named}).fit()
    close(res.anova()["sum_sq"], WANTED, 1e-8)
    close(res.dispersion_test(design.Management)["F"], res.dispersion_test("Management")["F"])
    with pytest.raises(CPCAError, match="'t3' is (repeated|not among)"):
        sums(named, design.replace({"site": {"s3": "t3"}}))


def test_numbers_that_could_be_matched_in_two_ways_are_never_matched_silently(dune, square):
    shuffled = dune.reset_index(drop=True).sample(frac=1, random_state=0)
    with pytest.warns(CPCAWarning, match="matched by label"):
        close(sums(pd.DataFrame(square.to_numpy()), shuffled), WANTED, 1e-8)
    with pytest.warns(CPCAWarning, match="matched by position"):
        dbrda("species ~ A1", shuffled, distance=lambda z: pd.DataFrame(squareform(pdist(z))))
    with pytest.raises(CPCAError, match="set_index..plot"):
        sums(square, shuffled.assign(plot=shuffled.index + 1).reset_index(drop=True))
