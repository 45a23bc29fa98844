"""Triangles, pairs and cut tables give the F of their full square, by Anderson's (2001) formula."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform
from support import close

from cpca import CPCAError, CPCAWarning, dbrda

pytestmark = pytest.mark.filterwarnings("error::cpca.CPCAWarning")
SIZE = 12
GROUPS = np.repeat(list("abc"), 4)
POINTS = np.random.default_rng(0).random((SIZE, 3)) + np.repeat([[0], [0.3], [0.5]], 4, axis=0)
SQUARE = squareform(pdist(POINTS)).round(6)
ORDER = np.random.default_rng(1).permutation(SIZE)
IDS = [f"s{k}" for k in range(SIZE)]
SPELLINGS = [IDS, list(range(101, 101 + SIZE)), [f"10317.{k}" for k in range(100, 100 + SIZE)]]
FRAME = pd.DataFrame(SQUARE, IDS, IDS)
DESIGN = pd.DataFrame({"g": GROUPS}, IDS)


def anderson(kept=slice(None)):
    squares = SQUARE[kept][:, kept] ** 2
    groups = GROUPS[kept]
    members = groups == np.unique(groups)[:, None]
    within = sum(squares[np.ix_(m, m)].sum() / 2 / m.sum() for m in members)
    between = squares.sum() / 2 / len(groups) - within
    return between / (len(members) - 1) / (within / (len(groups) - len(members)))


def fitted(given, design=None, ids=IDS, formula="D ~ g", **options):
    if design is None:
        design = DESIGN.set_axis(ids).iloc[ORDER]
    options = {"distance": "precomputed"} | options
    return dbrda(formula, design, context={"D": given}, **options).fit().anova()["F"].iloc[0]


def triangle(is_lower, has_diagonal):
    mask = np.tri(SIZE, k=0 if has_diagonal else -1, dtype=bool)
    return mask if is_lower else mask.T


def pair_table(ids=IDS, mask=None):
    first, second = np.nonzero(triangle(False, False) if mask is None else mask)
    ids = np.array(ids)
    return pd.DataFrame({"a": ids[first], "b": ids[second], "d": SQUARE[first, second]})


@pytest.mark.parametrize("has_diagonal", [True, False])
@pytest.mark.parametrize("is_lower", [True, False])
class TestTriangles:
    def test_in_memory(self, is_lower, has_diagonal):
        mask = triangle(is_lower, has_diagonal)
        blank = FRAME.where(mask)
        trimmed = blank.dropna(how="all").dropna(how="all", axis=1)
        for given in (blank, trimmed, blank.iloc[ORDER], blank.reset_index(), blank.fillna(0)):
            close(fitted(given), anderson())
            with pytest.warns(CPCAWarning, match="distances already"):
                close(fitted(given, distance="bray"), anderson())
        close(fitted(blank.to_numpy(), DESIGN), anderson())
        close(fitted(np.where(mask, SQUARE, 0), DESIGN), anderson())

    @pytest.mark.parametrize("ids", SPELLINGS)
    @pytest.mark.parametrize("sep", [",", "\t", ";"])
    def test_in_a_file(self, is_lower, has_diagonal, ids, sep, tmp_path):
        mask = triangle(is_lower, has_diagonal)
        blank = pd.DataFrame(SQUARE, ids, ids).where(mask)
        style = {"sep": sep, "decimal": "," if sep == ";" else "."}
        ragged = "".join(
            sep.join(map(str, [label, *SQUARE[k, mask[k]]])) + "\n" for k, label in enumerate(ids)
        )
        header = sep.join(map(str, ids)) + "\n"
        texts = [
            blank.to_csv(**style),
            blank.to_csv(index_label="id", na_rep="NA", **style),
            blank.dropna(how="all").dropna(how="all", axis=1).to_csv(**style),
            sep + header + ragged,
            header + ragged,
        ]
        if has_diagonal or ids is IDS:
            texts.append(ragged)
        for text in texts:
            (tmp_path / "d.csv").write_text(text)
            close(fitted(tmp_path / "d.csv", ids=ids), anderson())


def test_a_bare_triangle_needs_its_diagonal(tmp_path):
    def written(diagonal):
        lines = [",".join(map(str, SQUARE[k, : k + diagonal])) for k in range(SIZE)]
        (tmp_path / "d.csv").write_text("\n".join(lines))
        return tmp_path / "d.csv"

    close(fitted(written(1), DESIGN), anderson())
    with pytest.raises(CPCAError, match="IDs or distances"):
        fitted(written(0), DESIGN)


@pytest.mark.parametrize("ids", SPELLINGS)
@pytest.mark.parametrize("mask", [None, triangle(True, True), np.ones((SIZE, SIZE), bool)])
def test_pairs_are_matched_by_label(ids, mask, tmp_path):
    for table in (pair_table(ids, mask), pair_table(ids, mask).sample(frac=1, random_state=0)):
        series = table.set_index(["a", "b"])["d"]
        flat = series.set_axis(series.index.to_flat_index())
        for given in (table, series, flat, series.to_frame(), series.to_dict(), series.unstack()):
            close(fitted(given, ids=ids), anderson())
        texts = [
            table.to_csv(),
            table.to_csv(index=False),
            table.to_csv(index=False, header=False, sep=" "),
            table.to_csv(index=False, header=False, sep="\t"),
        ]
        for text in texts:
            (tmp_path / "d.gz").write_bytes(gzip.compress(text.encode()))
            close(fitted(tmp_path / "d.gz", ids=ids), anderson())


def test_pairs_are_noticed_and_find_a_column_of_ids():
    design = DESIGN.iloc[ORDER].reset_index(names="sample")
    for given in (pair_table(), pair_table().set_index(["a", "b"])["d"]):
        with pytest.warns(CPCAWarning, match="distances already"):
            close(fitted(given, design, distance="bray"), anderson())


def test_pairs_cannot_be_the_data():
    with pytest.raises(CPCAError, match="Pass the design as the data"):
        dbrda(". ~ 1", pair_table(), distance="precomputed")


def test_a_missing_or_contradicted_pair_is_named():
    table = pair_table()
    with pytest.raises(CPCAError, match=r"\('s[01]', 's[01]'\).*subset="):
        fitted(table.iloc[1:])
    close(fitted(table.iloc[1:], subset=IDS[1:]), anderson(slice(1, None)))
    with pytest.raises(CPCAError, match="two distances"):
        fitted(pd.concat([table, table.iloc[:1].assign(d=9.0)]))
    with pytest.raises(CPCAError, match="symmetric"):
        fitted(pd.concat([table, table.iloc[:1].assign(a="s1", b="s0", d=9.0)]))


def test_a_series_whose_labels_cannot_be_matched_goes_by_position_with_a_warning():
    series = pair_table().set_index(["a", "b"])["d"]
    with pytest.warns(CPCAWarning, match="by position"):
        close(fitted(series, DESIGN.reset_index(drop=True)), anderson())
    with pytest.warns(CPCAWarning, match="not pairs of IDs"):
        close(fitted(series.set_axis(series.index.map("-".join)), DESIGN), anderson())
    close(fitted(series.reset_index(drop=True), DESIGN), anderson())


def test_other_labelled_containers_are_matched_by_label():
    close(fitted(FRAME.to_dict()), anderson())
    xarray = pytest.importorskip("xarray")
    close(fitted(xarray.DataArray(FRAME)), anderson())


@pytest.mark.parametrize("lines", [["a,b,3", "a,c,4", "b,c,5"], ["1 2 3", "1 3 4", "2 3 5"]])
def test_three_samples_are_told_apart_in_every_layout(lines, tmp_path):
    for text in (lines, [",a,b,c", "a,0,3,4", "b,3,0,5", "c,4,5,0"], ["a", "b,3", "c,4,5"]):
        (tmp_path / "d.csv").write_text("\n".join(text))
        close(dbrda("D ~ 1", context={"D": tmp_path / "d.csv"}).fit().total_ss, 50 / 3)
    square = pd.DataFrame(squareform([1, 2, 2]))
    close(dbrda("D ~ 1", distance="precomputed", context={"D": square}).fit().total_ss, 3)


def test_a_table_cut_on_one_side_is_recognised():
    kept = ORDER[:9]
    design = DESIGN.iloc[kept]
    for given in (FRAME.iloc[kept], FRAME.iloc[:, kept]):
        close(fitted(given, design), anderson(kept))
        with pytest.warns(CPCAWarning, match="distances already"):
            close(fitted(given, design, distance="bray"), anderson(kept))
    with pytest.warns(CPCAWarning, match="cut on one side"):
        fitted(SQUARE[kept], design, distance="bray")
    with pytest.warns(CPCAWarning, match="cut on one side"):
        fitted(FRAME.iloc[:, kept], distance="bray")
    with pytest.raises(CPCAError, match=r"cut on one side.*np.ix_"):
        fitted(SQUARE[kept], design)
    close(fitted(SQUARE[np.ix_(kept, kept)], design), anderson(kept))


@pytest.mark.parametrize("top", [1, 100])
def test_similarities_are_recognised(top):
    similarities = top * (1 - FRAME / 3)
    with pytest.raises(CPCAError, match=f"similarities.*from {top}"):
        fitted(similarities)
    with pytest.warns(CPCAWarning, match="similarities"):
        fitted(similarities, distance="bray")
    close(fitted(similarities, formula=f"{{{top} - D}} ~ g"), anderson())
    with pytest.raises(CPCAError, match="similarities"):
        fitted(pd.DataFrame(np.corrcoef(POINTS), IDS, IDS))


def test_ordinary_counts_are_not_suspected():
    rng = np.random.default_rng(0)
    tables = [rng.poisson(2, (SIZE, width)) + np.eye(SIZE, width) for width in range(3, 30)]
    for table in (*tables, np.tril(rng.integers(1, 9, (SIZE, SIZE)))):
        fitted(table, DESIGN, distance="bray")
        fitted(pd.DataFrame(table, IDS), distance="bray")
