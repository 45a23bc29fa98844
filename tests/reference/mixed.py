"""Draws the studies for mixed.R, and runs it. From the project's root:

python tests/reference/mixed.py [RESPONSES PATH]

The defaults write the committed numbers. With more responses and another path, it is the wide
comparison that docs/benchmarks.md reports.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

count = int(sys.argv[1]) if sys.argv[1:] else 3
path = sys.argv[2] if sys.argv[2:] else "tests/reference/mixed.json"
rng = np.random.default_rng(0)


def study(units, each, right, random, kept=0.85, gaps=0.0, weighted=False):
    """`random` has each effect's grouping, largest SD, and any variable that it is a slope on."""
    s, step = np.divmod(np.arange(units * each), each)
    d = pd.DataFrame({"s": s, "time": step * 1.0, "item": step, "site": s // 3})
    d["g"] = np.where(s % 2, "b", "a")
    d["visit"] = np.array(list("pqr"))[step % 3]
    d["day"] = (100 + 30 * step + rng.uniform(0, 20, len(d))).round(1)
    d["x"] = rng.normal(size=len(d)).round(2)
    d["w"] = rng.uniform(0.3, 3, len(d)).round(2) if weighted else 1.0
    d = d[rng.random(len(d)) < kept]
    d["occasion"] = d.s * 3 + d.item % 3
    Y = rng.normal(size=(len(d), count)) / np.sqrt(d[["w"]].to_numpy()) + d[["time"]].to_numpy() / 4
    for grouping, sd, *slope in random:
        effects = rng.normal(size=(d[grouping].max() + 1, count)) * rng.uniform(0, sd, count)
        Y += effects[d[grouping]] * (d[slope].to_numpy() if slope else 1)
    Y[rng.random(Y.shape) < gaps] = np.nan
    used = [name for name in d if name in right.translate(str.maketrans("()|/:", "     ")).split()]
    table = d[[*used, "w"]].join(pd.DataFrame(Y.round(3), d.index).add_prefix("y"))
    columns = {name: [None if x != x else x for x in values] for name, values in table.items()}
    return {"right": right, "data": columns}


LEVELS = [("s", 2)]
SLOPES = [*LEVELS, ("s", 1, "time")]
CROSSED = [*LEVELS, ("item", 1.5)]
studies = {
    "intercepts": study(14, 6, "g * visit + x + (1 | s)", LEVELS),
    "slopes": study(16, 5, "g * time + (1 + time | s)", SLOPES),
    "few subjects": study(6, 5, "time + (time | s)", SLOPES),
    "no slopes in the data": study(14, 4, "time + (1 + time | s)", [("s", 0.5)]),
    "uncorrelated": study(16, 5, "g + time + (time || s)", SLOPES),
    "slope alone": study(12, 4, "time + (0 + time | s)", [("s", 1, "time")]),
    "own days": study(16, 5, "day + (1 + day | s)", SLOPES),
    "a factor's slopes": study(16, 9, "visit + (1 + visit | s)", [*LEVELS, ("occasion", 3)]),
    "nested": study(21, 4, "g + time + (1 | site/s)", [*LEVELS, ("site", 2)]),
    "nested slopes": study(
        36, 4, "time + (time | site) + (time | s)", [*SLOPES, ("site", 4), ("site", 2, "time")]
    ),
    "crossed": study(10, 9, "g + x + (1 | s) + (1 | item)", CROSSED),
    "crossed slopes": study(
        10, 9, "x + (1 + x | s) + (1 + x | item)", [*CROSSED, ("s", 1, "x"), ("item", 1, "x")]
    ),
    "weights": study(14, 5, "g + time + (1 + time | s)", SLOPES, weighted=True),
    "gaps": study(16, 6, "g * visit + (1 + time | s)", SLOPES, gaps=0.15),
    "crossed gaps": study(10, 9, "x + (1 | s) + (1 | item)", CROSSED, gaps=0.1, weighted=True),
}
if sys.argv[1:]:
    studies["many subjects"] = study(
        70, 4, "g * time + (1 + time | s)", [("s", 1), ("s", 0.3, "time")]
    )
Path(path).write_text(json.dumps(studies))
subprocess.run(["Rscript", "tests/reference/mixed.R", path], check=True)
