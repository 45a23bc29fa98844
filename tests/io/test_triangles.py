"""PHYLIP's layouts and triangular CSV, against SciPy's square."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import squareform

from cpca import CPCAError

SQUARE = squareform(np.arange(1, 11) / 16)
SPANS = {
    "square": lambda k: slice(None),
    "lower": lambda k: slice(k),
    "lower with diagonal": lambda k: slice(k + 1),
    "upper": lambda k: slice(k + 1, None),
    "upper with diagonal": lambda k: slice(k, None),
}
NAMES = ["a", "b", "c", "d", "e"]


def rows(names, layout, sep):
    return [sep.join([str(x), *map(str, SQUARE[k, SPANS[layout](k)])]) for k, x in enumerate(names)]


def check(table, names):
    pd.testing.assert_frame_equal(table, pd.DataFrame(SQUARE, names, names))


@pytest.mark.parametrize("layout", SPANS)
@pytest.mark.parametrize("sep", ["\t", "  ", ",", ";"])
@pytest.mark.parametrize("names", [NAMES, [9, 4, 12, 7, 1], [f"17.{10**k}" for k in range(5)]])
def test_phylip(layout, sep, names, read):
    check(read("\r\n".join(["    5", *rows(names, layout, sep), ""])), names)


@pytest.mark.parametrize("layout", ["square", "lower"])
def test_strict_phylip_has_spaces_in_names_and_wraps_its_rows(layout, read):
    names = ["Mouse", "Squir Monk", "Jpn Macaq", "Gibbon 2", "Human"]
    lines = rows([name.ljust(10) for name in names], layout, " ")
    wrapped = [line.replace(" 0.625", "\n  0.625") for line in lines]
    check(read("\n".join(["5", *wrapped])), names)


@pytest.mark.parametrize("layout", ["square", "lower"])
def test_phylip_that_was_cut_off(layout, read):
    content = "\n".join(["5", *rows(NAMES, layout, "\t")])
    with pytest.raises(CPCAError, match="PHYLIP.*4 rows"):
        read(content.rpartition("\n")[0])
    with pytest.raises(CPCAError, match="PHYLIP.*the row 'e'"):
        read(content.rpartition("\t")[0])


@pytest.mark.parametrize("layout", list(SPANS)[1:])
@pytest.mark.parametrize("header", [[], [",a,b,c,d,e"], ["site,a,b,c,d,e"], ["a,b,c,d,e"]])
def test_triangular_csv(layout, header, read):
    content = "\n".join(header + rows(NAMES, layout, ","))
    check(read(content), NAMES)
    check(read(content.replace(",", ";").replace(".", ",")), NAMES)


def test_phylip_under_a_title_and_with_a_spoilt_value(read):
    content = "\n".join(["My study", "5", *rows([f"sample{x}" for x in NAMES], "lower", "\t")])
    np.testing.assert_array_equal(read(content), SQUARE)
    for spoilt in ("x.0625", "", "about 0.06"):
        with pytest.raises(CPCAError, match="PHYLIP.*the row 'sampleb'"):
            read(content.replace("0.0625", spoilt))


def test_triangles_with_parts_left_out(read):
    check(read("\n".join([",a,b,c,d", *rows(NAMES, "lower", ",")[1:]])), NAMES)
    bare = [line[2:] for line in rows(NAMES, "lower with diagonal", ",")]
    check(read("\n".join(["a,b,c,d,e", *bare])), NAMES)
    np.testing.assert_array_equal(read("\n".join(bare)), SQUARE)


def test_a_table_under_a_number_is_no_phylip(read):
    assert read("id\ta\tb\n2\t\t\n3\t0\t1\n4\t2\t2\n")["id"].tolist() == [2, 3, 4]
    assert read("2\nx y\n1 2\n3 5\n").to_dict("list") == {"x": [1, 3], "y": [2, 5]}
    content = "\n".join(["5", *rows(NAMES, "square", "\t")])
    np.testing.assert_array_equal(read(content, skiprows=1, header=False, index_col=0), SQUARE)
