"""An approximate F test for any kind of data, which decides only whether to warn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from cpca.engine.error_strata import StratumHypothesis
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, Trait, limit_on
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import ratio
from cpca.linalg.metrics import Diagonal


class RoughTest(NamedTuple):
    """The df count the independent responses that the error behaves as (Box 1954)."""

    f: float
    df_num: float
    df_den: float

    @property
    def p(self) -> float:
        return float(fdtrc(self.df_num, self.df_den, self.f)) if self.f >= 0 else np.nan


def checked_data(analysis: ExternalAnalysis) -> SideData | None:
    """The rows, if they have Error() terms and can be read again at little cost."""
    if not analysis.rows.error_terms or not isinstance(analysis.rows.metric, Diagonal):
        return None
    if Trait.DASK in analysis.traits or limit_on(Offer.PERMUTATION, analysis.traits):
        return None
    return SideData(analysis, analysis.rows, analysis.cols.rest(analysis.cols.fixed))


def rough_test(data: SideData, hypothesis: StratumHypothesis) -> RoughTest:
    error_strata = hypothesis.error_strata
    space = hypothesis.space
    if not space.width or not error_strata.dfs[hypothesis.home]:
        return RoughTest(np.nan, np.nan, np.nan)
    mean_squares = ratio([data.part(one).ss for one in error_strata.spaces], error_strata.dfs, 0)
    f = ratio(data.part(space).ss / space.width, hypothesis.error(mean_squares))
    dimensions = data.dimensions(error_strata.spaces[hypothesis.home])
    top, bottom = hypothesis.dfs(mean_squares)
    return RoughTest(float(f), top * dimensions, bottom * dimensions)
