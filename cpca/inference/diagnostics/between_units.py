"""Whether terms that are tested within the Error() units show something else between them.

Least squares blends the two effects, and can then differ even in sign from the one that the ANOVA
tests. The test is of the difference between the two estimates (Hausman 1978; Mundlak 1978).
"""

from __future__ import annotations

import numpy as np

from cpca.arguments import SSType
from cpca.engine.external import ExternalAnalysis
from cpca.engine.term_spaces import reduced_model, term_space
from cpca.inference.diagnostics.rough_tests import RoughTest, checked_data, rough_test
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import ratio
from cpca.linalg.basis import extend
from cpca.linalg.groups import membership
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ALIASED

# These decide only whether to warn. A fit has several terms, and a textbook analysis should stay
# quiet. Calibration: the design "dropout" is quiet, and "dropout that follows the responses" warns.
_LEVEL = 0.01
_DISTORTED = 0.1  # the difference's sum of squares, as a share of the terms'


def blended_terms(analysis: ExternalAnalysis) -> list[str]:
    """The covariates whose slope between the units differs from that within."""
    data = checked_data(analysis)
    rows = analysis.rows
    if data is None:
        return []
    slopes = [k for k in rows.model if rows.stratum_of[k] > 0 and not rows.terms[k].categorical]
    blended = (k for k in slopes if _differ(data, [k], rows.stratum_of[k] - 1, least_share=0))
    return [rows.terms[k].label for k in blended]


def distorted_terms(analysis: ExternalAnalysis) -> list[str]:
    """The terms within the outermost units, if missing rows distort their fitted effects."""
    data = checked_data(analysis)
    rows = analysis.rows
    if data is None:
        return []
    covariates = rows.placement.covariates
    within = [k for k in rows.model if rows.stratum_of[k] > 0 and k not in covariates]
    if not within or not _differ(data, within, 0, _DISTORTED):
        return []
    return [rows.terms[k].label for k in within]


def effects_only_between(analysis: ExternalAnalysis, typ: SSType) -> dict[str, str]:
    """The covariates that have an effect between some units and none within, and those units."""
    data = checked_data(analysis)
    rows = analysis.rows
    error_strata = analysis.error_strata
    if data is None or typ == "simultaneous":
        return {}
    hidden = {}
    for k in error_strata.covariates:
        stratum = rows.stratum_of[k] - 1
        if k not in rows.model or len(rows.terms[k].factors) > 1 or stratum < 0:
            continue
        if rough_test(data, error_strata.of_line(k, term_space(rows, [k], typ), typ)).p <= 0.05:
            continue
        given = [j for j in reduced_model(rows, [k], typ) if j != rows.error_terms[stratum]]
        between = error_strata.tested([k], given, sum_coded=typ == 3, home=stratum)
        if rough_test(data, error_strata.hypothesis(between, stratum)).p < _LEVEL:
            hidden[rows.terms[k].label] = rows.design.errors[stratum].name
    return hidden


def _differ(data: SideData, terms: list[int], stratum: int, least_share: float) -> bool:
    """Whether least squares and the fit within this stratum's units disagree about the terms."""
    rows = data.side
    given = [k for k in rows.everything if k not in terms]
    blended = rows.span(terms, given).axes
    within = rows.span(terms, given + rows.error_terms[: stratum + 1]).axes
    if not within.shape[1] or within.shape != blended.shape:
        return False
    # Its products with the data are the differences of the two estimates, on the blended axes.
    difference = blended - within @ np.linalg.inv(blended.T @ within)
    squares, turn = np.linalg.eigh(difference.T @ difference)
    keep = squares > ALIASED
    axes = difference @ (turn[:, keep] / np.sqrt(squares[keep]))
    gaps = [data.part(Subspace.of(axis[:, None])).ss for axis in axes.T]
    if squares[keep] @ gaps <= least_share * data.part(Subspace.of(blended)).ss:
        return False
    hypothesis = data.analysis.error_strata.hypothesis(Subspace.of(axes), stratum)
    return rough_test(data, hypothesis).p < _LEVEL


def unnamed_effects(analysis: ExternalAnalysis) -> list[str]:
    """Those factors that only Error() names which have an effect, and so are no numbering."""
    data = checked_data(analysis)
    rows = analysis.rows
    names = []
    for factor in rows.design.unnamed if data is not None else ():
        assert data is not None
        levels = rows.basis.read(rows.metric.apply(membership(factor.codes)))
        for error in analysis.error_strata.spaces[1:-1]:
            floors = np.sqrt(ALIASED) * np.linalg.norm(levels, axis=0)
            axes = extend(levels[:, :0], error.inner(levels), floors)[0]
            count = axes.shape[1]
            if 0 < count < error.width:
                ss = data.part(Subspace.of(axes)).ss
                f = ratio(ss / count, (data.part(error).ss - ss) / (error.width - count))
                dfs = np.array([count, error.width - count]) * data.dimensions(error)
                if RoughTest(f, *dfs).p < _LEVEL:
                    names.append(factor.name)
                break
    return names
