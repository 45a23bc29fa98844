"""Tables from the scope, matched to the design by a column of IDs or by their row numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform
from support import close, dummies, projector, ss

import cpca as cp
from cpca import CPCAError, CPCAWarning, cpca
from cpca.cli import main

IDS = [f"S{k}" for k in range(18)]


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(2, 0.5, (3, 6))).repeat(6, axis=0)
    return pd.DataFrame(rng.poisson(means), IDS).add_prefix("otu")


@pytest.fixture
def metadata():
    soil = np.repeat(["clay", "loam", "sand"], 6)
    table = pd.DataFrame({"sample-id": IDS, "soil": soil, "depth": np.arange(18) % 5 + 1.0})
    return table.sample(frac=1, random_state=1).reset_index(drop=True)


def explained(values, metadata):
    groups = metadata.set_index("sample-id").soil[values.index]
    centred = values.to_numpy() - values.to_numpy().mean(axis=0)
    return ss(projector(dummies(groups)) @ centred) / ss(centred)


@pytest.mark.parametrize("left, change", [("Y", lambda y: y), ("np.sqrt(Y)", np.sqrt)])
def test_responses_are_matched_to_a_column_of_ids(counts, metadata, left, change):
    res = cpca(f"{left} ~ soil", metadata, context={"Y": counts}).fit()
    close(res.rsquared, explained(change(counts), metadata))


@pytest.mark.parametrize("entry", [cpca, cp.ca, cp.dbrda, cp.pls, cp.cancorr])
@pytest.mark.parametrize("indexed", [False, True])
def test_metadata_may_list_samples_that_the_responses_lack(counts, metadata, entry, indexed):
    design = metadata.set_index("sample-id")
    kept = counts.iloc[2:]
    with pytest.warns(CPCAWarning, match="Left out 2 rows of the design.*'S[01]', 'S[01]'"):
        res = entry("Y ~ soil", design if indexed else metadata, context={"Y": kept}).fit()
    order = [name for name in design.index if name in kept.index]
    expected = entry("Y ~ soil", design.loc[order], context={"Y": kept}).fit()
    assert "Left out 2 rows" in str(res.summary())
    tests = [fit.permutation_test(permutations=19, seed=1) for fit in (res, expected)]
    close(*(table.select_dtypes("number") for table in tests))


def test_vectors_still_go_by_the_rows_of_the_metadata(counts, metadata):
    with pytest.warns(CPCAWarning, match="Left out 1 row"):
        res = cpca(
            "Y ~ soil",
            metadata,
            weights=metadata.depth.to_numpy(),
            subset="depth < 5",
            context={"Y": counts.iloc[1:]},
        ).fit()
    design = metadata.set_index("sample-id").drop("S0").query("depth < 5")
    expected = cpca("Y ~ soil", design, weights="depth", context={"Y": counts.loc[design.index]})
    close(res.params, expected.fit().params)


def test_ready_distances_may_lack_samples_too(counts, metadata):
    kept = counts.iloc[1:].to_numpy()
    D = pd.DataFrame(np.linalg.norm(kept[:, None] - kept, axis=2), IDS[1:], IDS[1:])
    with pytest.warns(CPCAWarning, match="Left out 1 row.*'S0'"):
        res = cp.dbrda("D ~ soil", metadata, distance="precomputed", context={"D": D}).fit()
    close(res.rsquared, explained(counts.iloc[1:], metadata))


def test_a_slip_in_an_id_is_no_missing_sample(counts, metadata):
    for design in (metadata, metadata.set_index("sample-id")):
        with pytest.raises(CPCAError, match="'S3'") as refusal:
            cpca("Y ~ soil", design, context={"Y": counts.rename({"S3": "s3"})})
        assert "position" not in str(refusal.value)


def test_a_table_to_look_up_in_keeps_its_labels(metadata):
    metadata = metadata.rename(columns={"sample-id": "name"})
    ph = pd.Series(np.arange(19.0), [*IDS, "blank"])
    res = cpca("depth ~ {name.map(ph)}", metadata, context={"ph": ph}).fit()
    close(res.rsquared, np.corrcoef(metadata.depth, ph[metadata.name])[0, 1] ** 2)


def test_a_taxonomy_may_list_more_taxa(counts, metadata):
    taxonomy = pd.DataFrame({"phylum": list("pqpqpqrr")}).rename("otu{}".format).iloc[::-1]
    res = cpca("Y ~ soil | phylum", metadata, taxonomy, context={"Y": counts}).fit()
    close(res.H["phylum[T.q]"], [0, 1, 0, 1, 0, 1])


@pytest.mark.parametrize("from_one", ["data", "Y"])
def test_rows_from_one_and_from_zero_are_matched_in_order(df, from_one):
    tables = {"data": df[["x", "w"]].copy(), "Y": df[["y1", "y2"]].copy()}
    tables[from_one].index += 1
    with pytest.warns(CPCAWarning, match="matched in order"):
        res = cpca("Y ~ x", tables["data"], weights=df.w, context=tables).fit()
    close(res.params, cpca("y1 + y2 ~ x", df, weights="w").fit().params)
    assert list(res.resid.index) == list(range(1, 41))


def test_rows_from_one_that_were_sorted_are_refused(df):
    Y = df[["y1", "y2"]].set_axis(range(1, 41)).sort_values("y1")
    with pytest.raises(CPCAError, match=r"index \+= 1"):
        cpca("Y ~ x", df[["x"]], context={"Y": Y})


def test_the_command_leaves_out_the_extra_samples(counts, metadata, tmp_path, capsys):
    counts.iloc[1:].to_csv(tmp_path / "table.tsv", sep="\t")
    metadata.to_csv(tmp_path / "metadata.tsv", sep="\t", index=False)
    paths = [str(tmp_path / name) for name in ("table.tsv", "metadata.tsv")]
    assert main([". ~ soil", paths[0], "--design", paths[1]]) == 0
    printed = capsys.readouterr()
    assert f"{explained(counts.iloc[1:], metadata):.4f}" in printed.out
    assert "Left out 1 row" in printed.err


def test_the_responses_may_be_a_path(counts, metadata, tmp_path):
    counts.to_csv(tmp_path / "table.csv")
    context = {"Y": tmp_path / "table.csv"}
    for method, options in ((cpca, {}), (cp.dbrda, {"distance": "euclidean"})):
        res = method("Y ~ soil", metadata, context=context, **options).fit()
        close(res.rsquared, explained(counts, metadata))


def test_an_expression_of_distances_is_matched_as_they_are(counts, metadata):
    square = pd.DataFrame(squareform(pdist(counts)), IDS, IDS)
    context = {"S": 1 - square / square.max(axis=None)}
    res = cp.dbrda("{1 - S} ~ soil", metadata, distance="precomputed", context=context).fit()
    close(res.rsquared, explained(counts, metadata))


def test_samples_that_each_table_lacks_are_named(counts, metadata):
    metadata = metadata.replace({"sample-id": {"S3": "blank"}})
    with pytest.raises(CPCAError, match="'blank' is not among them, and it lacks 'S3'"):
        cpca("Y ~ soil", metadata, context={"Y": counts})
    with pytest.warns(CPCAWarning, match="Left out 1 row of the design"):
        res = cpca("Y ~ soil", metadata, context={"Y": counts.drop("S3")}).fit()
    close(res.rsquared, explained(counts.drop("S3"), metadata))


def test_the_command_notices_a_table_with_samples_for_columns(counts, metadata, tmp_path, capsys):
    counts.T.to_csv(tmp_path / "table.csv")
    metadata.to_csv(tmp_path / "design.csv", index=False)
    command = [". ~ soil", str(tmp_path / "table.csv"), "--design", str(tmp_path / "design.csv")]
    assert main(command) == 2
    assert "Add --transpose" in capsys.readouterr().err
    assert main([*command, "--transpose"]) == 0
