"""Files of QIIME 2, mothur and BIOM, written here by their published layouts."""

import gzip
import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.stats import f_oneway

from cpca import CPCAError, CPCAWarning, cpca, permanova, read_table
from cpca.io import biom_tables

IDS = ["10317.100", "10317.1000", "10317.11", "10317.000012"]
COUNTS = pd.DataFrame([[5, 0, 2], [1, 3, 0], [0, 8, 4], [7, 1, 1]], IDS, ["44", "7", "x9"])
LINEAGES = ["k__B; p__F; c__Ba", "k__B; p__F; c__", "k__B; p__P"]
CLASSES = ["Ba", "F_unclassified", "P_unclassified"]


def artifact(path, name, content, kind="FeatureTable[Frequency]"):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("0a1b/VERSION", "QIIME 2\narchive: 5\n")
        archive.writestr("0a1b/metadata.yaml", f"uuid: 0a1b\ntype: {kind}\n")
        archive.writestr("0a1b/provenance/action/metadata.tsv", "id\tx\na\t1\n")
        archive.writestr(f"0a1b/data/{name}", content)
    return path


def test_a_declared_category_is_a_factor(read):
    cages = np.repeat([31, 100, 35], 4)
    y = np.random.default_rng(0).normal(size=12)
    lines = [f"s{k}\t{cages[k]}\t{y[k]}\n" for k in range(12)]
    table = read("id\tcage\ty\n#q2:types\tCategorical\tnumeric\n" + "".join(lines))
    assert table["cage"].cat.categories.tolist() == [31, 35, 100]
    test = permanova("y ~ cage", table, distance="euclidean", permutations=9, seed=1)
    assert test.loc["cage", "F"] == pytest.approx(f_oneway(*y.reshape(3, 4)).statistic)


def test_comments_short_lines_and_missing_terms(read):
    table = read(
        "# by hand; with care; today\nsample-id\tplot\tph\tnote\n#q2:types\tcategorical\n"
        "#q2:missing\t\tINSDC:missing\na\t1.1\t7\tx\n#b\t2\t3\ty\n# a remark\n\n"
        "c\t1.10\tnot collected\nd\t1.1\t6.5\tz\n# the end\n"
    )
    assert table["sample-id"].tolist() == ["a", "c", "d"]
    assert table["plot"].tolist() == ["1.1", "1.10", "1.1"]
    np.testing.assert_array_equal(table["ph"], [7, np.nan, 6.5])
    assert read("#SampleID\ty\na\t1\n#b\t2\nc\t3\n")["y"].tolist() == [1, 3]
    assert read("id\ty\na\t1\n# a remark\nc\t3\n")["y"].tolist() == [1, 3]


def test_a_declaration_that_does_not_hold(read):
    content = "id\tph\n#q2:types\tnumeric\na\t7\nb\tlost\nc\t6\n"
    with pytest.warns(CPCAWarning, match=r"na_values=\['lost'\]"):
        read(content)
    assert read(content, na_values=["lost"])["ph"].sum() == 13
    with pytest.warns(CPCAWarning, match="'factor'"):
        read("id\tcage\n#q2:types\tfactor\na\t7\nb\t6\n")


@pytest.mark.parametrize("name", ["sample-id", "#SampleID", "sample_name", "id", "Group"])
def test_ids_in_metadata_stay_text(name, read):
    content = f"{name}\tsoil\n" + "".join(f"{x}\t{'ab'[k % 2]}\n" for k, x in enumerate(IDS))
    assert read(content)[name].tolist() == IDS
    assert read(content, index_col=name).index.tolist() == IDS


def test_ids_in_tables_and_distances_stay_text(read):
    for corner in ("#OTU ID", "taxon", ""):
        content = COUNTS.T.to_csv(sep="\t", index_label=corner)
        pd.testing.assert_frame_equal(read(content, transpose=True), COUNTS)
    assert read(COUNTS.add_prefix("o").to_csv(index_label="x"), index_col=0).index.tolist() == IDS
    distances = pd.DataFrame(squareform(pdist(COUNTS)), IDS, IDS)
    pd.testing.assert_frame_equal(read(distances.to_csv(sep="\t")), distances)


def test_numbers_that_are_no_ids_stay_numbers(read):
    assert read("time,y\n0.50,1\n1.00,2\n", index_col="time").index.tolist() == [0.5, 1]
    assert read("sample-id\ty\n7\t1\n12\t2\n")["sample-id"].tolist() == [7, 12]


SHARED = "label\tGroup\tnumOtus\tOtu1\tOtu2\tOtu3\t\n1\tA.1\t3\t5\t0\t2\t\n1\tB\t3\t1\t3\t0\t\n"


def test_a_shared_file(read):
    expected = pd.DataFrame(
        {"Otu1": [5, 1], "Otu2": [0, 3], "Otu3": [2, 0]}, pd.Index(["A.1", "B"], name="Group")
    )
    for options in ({}, {"index_col": "Group"}, {"index_col": 1}, {"header": 0}):
        pd.testing.assert_frame_equal(read(SHARED, **options), expected)
    pd.testing.assert_frame_equal(read(SHARED, index_col=False), expected.reset_index())
    pd.testing.assert_frame_equal(read(SHARED.encode("utf-16")), expected)
    pd.testing.assert_frame_equal(read("My study\n\n" + SHARED), expected)
    edited = SHARED.replace("Otu3\t", "Otu3\tsoil").replace("\t\n", "\tclay\n")
    pd.testing.assert_frame_equal(read(edited), expected.assign(soil="clay"))
    with pytest.raises(CPCAError, match="Line 4 has 4 cells"):
        read(SHARED + "1\tC\t3\t4")


@pytest.mark.parametrize("header", ["", "label\tGroup\tnumOtus\tOtu1\tOtu2\n"])
def test_a_shared_file_with_two_labels(header, read):
    content = SHARED + header + "0.10\tA.1\t2\t5\t2\n0.10\tB\t2\t4\t0\n"
    with pytest.raises(CPCAError, match="labels '1', '0.10'. Choose one with sheet="):
        read(content)
    assert read(content, sheet=1).shape == (2, 3)
    for label in ("0.10", 0.1):
        assert read(content, sheet=label).to_dict("list") == {"Otu1": [5, 4], "Otu2": [2, 0]}


@pytest.mark.parametrize("header", ["", "group\ttreatment\n"])
def test_a_design_file(header, tmp_path):
    path = tmp_path / "time.design"
    path.write_text(header + "F3D0\t1\nF3D1\t2\nF3D141\t2\n")
    table = read_table(path)
    assert table.to_dict("list") == {"group": ["F3D0", "F3D1", "F3D141"], "treatment": [1, 2, 2]}
    assert table["treatment"].dtype == "category"


def test_a_design_without_its_header_or_suffix_is_doubted(read):
    with pytest.warns(CPCAWarning, match="header=False"):
        read("F3D0\tEarly\nF3D1\tEarly\nF3D141\tLate\n")


@pytest.mark.parametrize(
    "content",
    [
        "OTU\tSize\tTaxonomy\n44\t9\tB(100);F(99);Ba(80);\n7\t4\tB(100);F(100);unclassified(90);\n"
        'x9\t2\tB(100);"P"(100);P_unclassified(100);\n',
        "44\tB(100);F(99);Ba(80);\n7\tB(100);F(100);\nx9\tB(100);P(100);\n",
        "Feature ID\tTaxon\n#q2:types\tcategorical\n44\t{}\n7\t{}\nx9\t{}\n".format(*LINEAGES),
        "44\tD_0__B;D_1__F;D_2__Ba\n7\tD_0__B;D_1__F;D_2__\nx9\tD_0__B;D_1__P\n",
    ],
)
def test_a_taxonomy_has_a_column_for_each_rank(content, read):
    table = read(content)
    assert table.index.tolist() == table.iloc[:, 0].tolist() == ["44", "7", "x9"]
    ranks = {"Kingdom": [*"BBB"], "Phylum": [*"FFP"], "Class": CLASSES}
    assert table.iloc[:, -3:].to_dict("list") == ranks


@pytest.fixture(params=["json", "json.gz", "hdf5", "qza", "text"])
def feature_table(request, tmp_path):
    biom = pytest.importorskip("biom")
    path = tmp_path / "table.biom"
    lineages = [{"taxonomy": lineage.split("; ")} for lineage in LINEAGES]
    samples = [{"ph": str(k + 0.5)} for k in range(4)]
    table = biom.Table(COUNTS.T.to_numpy(), list(COUNTS), IDS, lineages, samples, type="OTU table")
    if request.param == "text":
        path.write_text(table.to_tsv("taxonomy", "taxonomy", "; ".join))
    elif "json" in request.param:
        content = json.dumps(json.loads(table.to_json("a test")), sort_keys=True).encode()
        path.write_bytes(gzip.compress(content) if "gz" in request.param else content)
    else:
        with pytest.importorskip("h5py").File(path, "w") as file:
            table.to_hdf5(file, "a test")
    if request.param == "qza":
        return artifact(tmp_path / "table.qza", "feature-table.biom", path.read_bytes())
    return path


@pytest.mark.parametrize("feature_table", ["json", "json.gz", "hdf5", "qza"], indirect=True)
def test_biom_has_samples_as_rows(feature_table, monkeypatch):
    pd.testing.assert_frame_equal(read_table(feature_table), COUNTS)
    assert read_table(feature_table, sheet="samples")["ph"].tolist() == [0.5, 1.5, 2.5, 3.5]
    monkeypatch.setattr(biom_tables, "DENSE_CELLS", 0)
    np.testing.assert_array_equal(read_table(feature_table).sparse.to_dense(), COUNTS)
    monkeypatch.setitem(sys.modules, "biom", None)
    with pytest.raises(CPCAError, match="pip install biom-format"):
        read_table(feature_table)


def test_a_feature_table_as_columns_is_its_taxonomy(feature_table):
    assert read_table(feature_table, sheet="taxonomy")["Class"].tolist() == CLASSES
    context = {"Y": COUNTS.iloc[:, ::-1]}
    by_hand = pd.DataFrame({"Phylum": [*"FFP"]}, COUNTS.columns)
    pd.testing.assert_frame_equal(
        cpca("Y ~ 1 | Phylum", columns=feature_table, context=context).fit().anova(),
        cpca("Y ~ 1 | Phylum", columns=by_hand, context=context).fit().anova(),
    )


def test_artifacts_of_distances_and_of_sequences(tmp_path):
    distances = pd.DataFrame(squareform(pdist(COUNTS)), IDS, IDS)
    path = artifact(tmp_path / "d.qza", "distance-matrix.tsv", distances.to_csv(sep="\t"))
    for sheet in (None, "0a1b/data/distance-matrix.tsv"):
        pd.testing.assert_frame_equal(read_table(path, sheet=sheet), distances)
    path = artifact(tmp_path / "s.qza", "dna-sequences.fasta", ">a\nAC\n", "FeatureData[Sequence]")
    with pytest.raises(CPCAError, match=r"holds FeatureData\[Sequence\]"):
        read_table(path)
