"""Random tables in random dialects come back the same, or a message says what is in doubt."""

import bz2
import gzip
import lzma
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from cpca import CPCAError

WORDS = ["north", "süd", "a b", "x,y", "p;q", 'say "no"', "it's", "#3", "two\nlines", "Ж", "t|u"]


def random_table(rng):
    rows = int(rng.choice([3, 5, 12, 60]))
    makers = [
        lambda: rng.normal(size=rows) * 10.0 ** rng.integers(-8, 9),
        lambda: rng.normal(50, 20, rows).round(rng.integers(1, 5)),
        lambda: rng.integers(-5, 3000, rows),
        lambda: np.where(np.arange(rows) == rng.integers(rows), np.nan, rng.random(rows).round(2)),
        lambda: rng.choice(rng.choice(WORDS, 3), rows).tolist(),
    ]
    kinds = [0, *rng.integers(5, size=rng.choice([1, 2, 4, 9]))]
    names = [rng.choice(["y", "höhe ", "Q."]) + str(k) for k in range(len(kinds))]
    table = pd.DataFrame(
        {n: makers[k]() for n, k in zip(names, rng.permutation(kinds), strict=True)}
    )
    labels = [table.index, np.arange(1, rows + 1), [f"s{k}" for k in range(rows)]]
    return table.set_axis(labels[rng.integers(3)])


def in_random_dialect(table, rng):
    sep = str(rng.choice([",", ";", "\t", "|", " "]))
    decimal, quote_all = rng.choice([".", ".", ","]), rng.random() < 0.3
    missing = rng.choice(["NA", "NaN", "."] + [""] * 2 * (sep != " "))

    def written(cell):
        is_text = isinstance(cell, str)
        text = cell if is_text else missing if cell != cell else repr(cell).replace(".", decimal)
        needs_quotes = any(x in text for x in (sep, '"', "\n")) or (is_text and not text)
        return (
            '"' + text.replace('"', '""') + '"' if needs_quotes or (is_text and quote_all) else text
        )

    rows = [list(table.columns), *table.astype(object).to_numpy().tolist()]
    if not isinstance(table.index, pd.RangeIndex):
        rows = [[str(label), *row] for label, row in zip(["", *table.index], rows, strict=True)]
        rows[0] = rows[0][1:] if quote_all and rng.random() < 0.5 else rows[0]
    joint = sep + " " * bool(rng.random() < 0.15)
    lines = [joint.join(map(written, row)) for row in rows]
    if rng.random() < 0.2:
        lines.insert(rng.integers(1, len(lines)), rng.choice(["", sep * (len(rows[1]) - 1)]))
    lines = [[], [], ["Survey", ""], ["# made by: a tool", "# on: Monday"]][rng.integers(4)] + lines
    end = str(rng.choice(["\n", "\n", "\r\n", "\r"]))
    text = end.join(lines) + end * int(rng.integers(3))
    pack = rng.choice([bytes] * 6 + [gzip.compress, bz2.compress, lzma.compress])
    return pack(text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))), decimal


@pytest.mark.parametrize("seed", range(10))
def test_a_table_survives_any_dialect(seed, read):
    rng = np.random.default_rng(seed)
    for _ in range(30):
        table = random_table(rng)
        content, decimal = in_random_dialect(table, rng)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(could be|looks like a total|A quote joins)")
            try:
                found = read(content)
            except CPCAError as error:
                assert re.search("could be.*decimal=", str(error)), content
                found = read(content, decimal=decimal)
        pd.testing.assert_frame_equal(found, table, check_exact=True, obj=repr(content[:300]))
