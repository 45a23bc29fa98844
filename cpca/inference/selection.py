"""Forward selection of row terms, with the two stopping rules of Blanchet, Legendre and Borcard."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cpca.core.partition import Partition
from cpca.core.shares import explained_share
from cpca.errors import CPCAError
from cpca.inference.permutation import Tester
from cpca.inference.resampling import Permutations
from cpca.inference.shuffling import Hypothesis
from cpca.linalg.arrays import Array

COLUMNS = ["df_rows", "rsquared", "rsquared_adj", "F", "PR(>F)", "selected", "stop"]


def forward_select(
    partition: Partition,
    alpha: float,
    draws: Permutations,
    strata: Array | None,
    cols: Any,
    cap: bool,
) -> pd.DataFrame:
    rows, space = partition.rows, partition.cols.select(cols)
    tester = Tester(partition, rows, draws, strata)
    if not rows.model or tester.obstacle():
        raise CPCAError(f"Cannot select terms: {tester.obstacle() or 'the row design has none'}.")
    fixed = rows.centre + rows.conditions

    def step(terms: list[int], chosen: list[int]) -> list[Any]:
        reduced, tested = rows.span(fixed + chosen).axes, rows.span(terms, fixed + chosen).axes
        outcome = tester.run([Hypothesis(reduced, tested, tested[:, :0])], space)[0]
        return [
            tested.shape[1],
            *explained_share(partition, chosen + terms, space),
            outcome.f,
            outcome.p,
        ]

    def merit(terms: list[int]) -> float:
        """Ranks models as adjusted R² does, and is defined for counts too."""
        rest = rows.rest(fixed + terms)
        return -partition.cell(rest, space).ss / rows.df(rest)

    whole = step(rows.model, [])
    table = {"All terms": [*whole, False, "" if whole[-1] <= alpha else "not significant"]}
    chosen: list[int] = []
    while whole[-1] <= alpha:
        left = [k for k in rows.model if k not in chosen and rows.span([k], fixed + chosen).width]
        ready = [
            k for k in left if not any(rows.terms[j].factors < rows.terms[k].factors for j in left)
        ]
        if not ready:
            break
        best = max(ready, key=lambda k: merit([*chosen, k]))
        line = step([best], chosen)
        stop = "over the cap" * bool(cap and line[2] > whole[2] + 1e-12)
        stop = stop if line[-1] <= alpha else "not significant"
        table[rows.terms[best].label] = [*line, not stop, stop]
        if stop:
            break
        chosen.append(best)
    frame = pd.DataFrame.from_dict(table, orient="index", columns=COLUMNS).rename_axis("term")
    return frame.astype({"PR(>F)": np.float64})
