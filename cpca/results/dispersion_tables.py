"""The tables of `dispersion()` and `dispersion_test()`."""

from __future__ import annotations

from itertools import combinations
from typing import get_args

import numpy as np
import pandas as pd

from cpca.arguments import Adjustment, Groups
from cpca.errors import check_choice, warn
from cpca.formula.designs.grid import Levels
from cpca.inference.adjustment import adjusted
from cpca.inference.permutation.centre_distances import row_distances
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.dispersion import Dispersion
from cpca.linalg.groups import crossed
from cpca.linalg.progress import each_of
from cpca.results.inference_tables import tests_table, warn_if_too_many
from cpca.results.labels import Labeller
from cpca.results.means import pair_label


def distance_table(labels: Labeller, group: Groups, center: str) -> pd.DataFrame:
    check_choice("center", center, ("centroid", "median"))
    groups = _groups(labels, group)
    table = {
        "group": pd.Categorical.from_codes(groups.codes, groups.labels),
        "distance": row_distances(labels.analysis, groups.codes, center == "median"),
    }
    return pd.DataFrame(table, labels.study.rows.labels)


def dispersion_table(
    labels: Labeller,
    group: Groups,
    center: str,
    pairwise: bool,
    adjust: Adjustment,
    design: PermutationDesign,
) -> pd.DataFrame:
    check_choice("center", center, ("centroid", "median"))
    check_choice("pairwise", pairwise, (True, False))
    check_choice("adjust", adjust, get_args(Adjustment))
    groups = _groups(labels, group)
    # The test numbers the groups as they first appear, and `order` has their levels.
    codes, order = pd.factorize(groups.codes)
    names = groups.labels[order]
    dispersion = Dispersion.of(labels.analysis, codes, center == "median")
    means = dispersion.means
    if pairwise:
        pairs = list(combinations(sorted(means, key=order.__getitem__), 2))
        tests = {
            (pair_label(*names[list(pair)]),): dispersion.test(design, pair)
            for pair in each_of(pairs, "pairs")
        }
        frame = tests_table(tests, ("contrast",))
        frame = frame.drop(columns=["df", "sum_sq"])
        frame.insert(0, "difference", [means[first] - means[second] for first, second in pairs])
        frame.insert(3, "p_adj", adjusted(frame["PR(>F)"].to_numpy(), adjust))
        warn_if_too_many(frame, frame["p_adj"].count(), adjust, design.source.count)
    else:
        tests = {(groups.name,): dispersion.test(design)}
        frame = tests_table(tests, ("group",))
    if any(map(dispersion.may_be_skew, tests.values())):
        warn(
            "The data are skewed, which makes the test about centroids reject too often, so this p "
            "may be much too small. Pass center='median'."
        )
    frame.attrs["distances"] = {str(names[code]): mean for code, mean in means.items()}
    return frame


def _groups(labels: Labeller, group: Groups) -> Levels:
    """In the order of their levels. The labels of several variables are joined by colons."""
    labels.study.groups(group, "group")  # for its checks
    variables = labels.study.grouping(group, "group")
    each = [Levels.of(str(variable.name or "group"), variable) for variable in variables]
    codes = crossed(*(levels.codes for levels in each))
    firsts = np.unique(codes, return_index=True)[1]
    names = [levels.labels[levels.codes[firsts]] for levels in each]
    if len(each) == 1:
        return Levels(each[0].name, pd.Index(list(names[0])), codes)
    joined = pd.Index([":".join(map(str, cell)) for cell in zip(*names, strict=True)])
    return Levels(":".join(levels.name for levels in each), joined, codes)
