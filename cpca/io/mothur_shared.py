"""mothur's shared files. Each line has a label, a sample, the number of OTUs, and their counts.

The label is the cutoff of the clustering. Each cutoff has OTUs of its own, and so its own table.
"""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cpca.errors import CPCAError
from cpca.io.cells import clean, labels_of
from cpca.io.layout import fitted, unique
from cpca.io.options import Options
from cpca.io.records import records
from cpca.io.typed import arranged, with_missing

_HEADER = re.compile(r'(?i)"?label"?([\t,; ]) *"?group"?\1 *"?num(otu|asv|phylo)')


def read_shared(file: Path, first: str, options: Options) -> pd.DataFrame | None:
    """None unless the first line is the header of a shared file."""
    header = _HEADER.match(first)
    if not header or 0 in options.skipped or options.header not in (None, (0,)):
        return None
    try:
        tables = _by_label(file, header[1], options)
    except (CPCAError, UnicodeDecodeError):
        raise
    except ValueError:
        return None  # it was edited, and its cells need the care that any other table's get
    labels = list(tables)
    if options.sheet is not None:
        # A number is a label before it is a position, and 0.1 is written 0.10.
        spelled = {re.sub(r"(\.\d+?)0+$", r"\1", label): label for label in labels}
        options = replace(options, sheet=spelled.get(str(options.sheet), options.sheet))
    names, rows = tables[options.chosen(labels, labels, "label")]
    samples = labels_of(sample for sample, _ in rows).rename(names[1])
    counts = np.array([values for _, values in rows])
    if np.all((counts % 1 == 0) & (np.abs(counts) < 2**53)):
        counts = counts.astype(np.int64)
    frame = pd.DataFrame(counts, samples, unique(names[3:], options, "header"), copy=False)
    if options.index_col is False:
        frame = frame.reset_index()
    elif options.index_col in (names[1], 1, "1"):
        options = replace(options, index_col=None)
    options = replace(options, text=options.text - set(names[:3]))
    return arranged(with_missing(frame, options), options)


def _by_label(file: Path, sep: str, options: Options) -> dict[str, Any]:
    """For each label, its header and its rows."""
    tables: dict[str, Any] = {}
    names: list[str] = []
    with file.open(encoding="utf-8-sig", newline="") as stream:
        for number, (_, cells) in enumerate(records(stream, sep, options)):
            while cells and not clean(cells[-1]):
                cells.pop()
            if not cells:
                continue
            label = clean(cells[0])
            if label.lower() == "label":
                names = list(map(clean, cells))
                continue
            if label not in tables:
                # Older versions write one header, and a coarser cutoff uses only its start.
                is_coarser = len(cells) > 3 and clean(cells[2]) == str(len(cells) - 3)
                tables[label] = (names[: len(cells)] if is_coarser else names, [])
            header, rows = tables[label]
            cells = fitted(cells, header, number)
            rows.append((clean(cells[1]), np.array(cells[3:], dtype=float)))
    return tables
