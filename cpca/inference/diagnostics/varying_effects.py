"""Whether a term's effect differs among the Error() units that it varies within.

A test within subjects takes the effect to be the same in all of them. Each subject's score u_s on
the tested axes, from its own residuals, shows if it is not. Either the scores vary more than the
error says, as under random slopes, or they vary more along some axes than others, which is a lack
of sphericity. The first has an F test of subjects by term. The second has the statistic of John
(1972), on the scale that the subjects themselves give it, so that long tails do not raise it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import betainc, chdtrc, chdtri, fdtrc

from cpca.engine.distances import GowerData
from cpca.engine.error_strata import ErrorStrata, StratumHypothesis
from cpca.inference.diagnostics.rough_tests import rough_test
from cpca.inference.individuals import Individuals
from cpca.inference.side_data import SideData
from cpca.linalg.arrays import Array, dense, ratio, squared_norm
from cpca.linalg.groups import is_nested, membership

# These decide only whether to warn. Calibration: the designs with "random slopes" or "growing
# variance" call for the warning, and the others do not.
_HARM = 0.07  # the rate at which a test at 5% would reject
_CLEAR = 0.002  # the p of the evidence that suffices
_SUGGESTED = 0.1  # the p that suffices, if allowing for the evidence undoes a significant test
_NEARLY_ALL = 0.8  # of the error's df; the rest is then too little to compare the scores with
_FEWEST_UNITS = 4
_MOST_RESPONSES = 200  # of more, so many random combinations tell as much
_MOST_DISTANCES = 3000


class VaryingEffects:
    def __init__(self, data: SideData, error_strata: ErrorStrata, looks: int = 1) -> None:
        """`looks` counts the hypotheses about one effect, as each could raise a false alarm."""
        self._data = data
        self._looks = looks
        self._error_strata = error_strata
        self._models: dict[int, Array] = {}
        self._residuals: dict[int, Array] = {}

    def among(self, hypothesis: StratumHypothesis) -> str:
        """The name of the units among which the effect differs so that p is too small, if any."""
        errors = self._data.side.design.errors
        home = hypothesis.home
        width = hypothesis.space.width
        if not width or not self._error_strata.dfs[home]:
            return ""
        if (
            isinstance(self._data.analysis.data, GowerData)
            and len(errors[0].codes) > _MOST_DISTANCES
        ):
            return ""
        checked: list[Array] = []
        for j, units in enumerate(errors[:home]):
            count = np.count_nonzero(np.bincount(units.codes))
            is_inner = any(is_nested(units.codes, outer) for outer in checked)
            if units.slopes is None and count >= _FEWEST_UNITS and not is_inner:
                if self._differs(hypothesis, j):
                    return units.name
                # A few large units, such as sites, say little of the subjects within them.
                if count >= 3 * _FEWEST_UNITS:
                    checked.append(units.codes)
        return ""

    def _differs(self, hypothesis: StratumHypothesis, holder: int) -> bool:
        data = self._data
        error_strata = self._error_strata
        home = hypothesis.home
        error = error_strata.spaces[home]
        error_df = error_strata.dfs[home]
        width = hypothesis.space.width
        individuals = self._individuals if error.outer else self._cells
        codes = individuals.units[holder]
        x = data.side.vectors_at(hypothesis.space.axes, individuals.row_of)
        if home not in self._models:
            axes = error_strata.model_space(home).axes
            self._models[home] = data.side.vectors_at(axes, individuals.row_of)
        model = self._models[home]
        summing = [membership(codes, individuals.weights * column).T for column in x.T]
        # What the fit leaves of the units' own copies of the axes, and how many df those have.
        left = width - sum(squared_norm(one @ model) for one in summing)
        masses = np.bincount(codes, individuals.weights * np.sum(x**2, axis=1))
        df = min(left * masses.sum() ** 2 / (masses @ masses), error_df)
        ss = data.part(error).ss
        if df < width or not ss > 0:
            return False
        by_unit, dimensions = self._scatter(home, individuals, x, summing, codes)
        inflation = np.einsum("sii->", by_unit) / left * error_df
        p_inflation = 1.0
        if left * np.count_nonzero(masses) < _NEARLY_ALL * error_df:
            shape = np.array([error_df - df, df]) * dimensions / 2
            p_inflation = betainc(*shape, np.clip(1 - inflation * df / error_df, 0, 1))
        epsilon, p_sphericity = _sphericity(by_unit, left / width)
        p = self._looks * min(p_inflation, p_sphericity)
        assumed = width * dimensions
        level = chdtrc(assumed * epsilon, chdtri(assumed, 0.05) * epsilon / inflation)
        if not (p < _SUGGESTED and level > _HARM):
            return False
        if p < _CLEAR or np.count_nonzero(masses) < 2 * _FEWEST_UNITS:
            return bool(p < _CLEAR)
        test = rough_test(data, hypothesis)
        allowed = fdtrc(assumed * epsilon, df * dimensions * epsilon, test.f / inflation)
        return bool(test.p <= 0.05 < allowed)

    def _scatter(
        self, home: int, individuals: Individuals, x: Array, summing: list[Array], codes: Array
    ) -> tuple[Array, float]:
        """Each u_s u_s' as a share of the error's sum of squares, and its independent responses."""
        data = self._data
        error = self._error_strata.spaces[home]
        dimensions = data.dimensions(error)
        if isinstance(data.analysis.data, GowerData):
            rows = individuals.row_of
            products = data.analysis.data.whole(error)[np.ix_(rows, rows)]
            within = np.where(codes[:, None] == codes, products, 0)
            by_row = x[:, :, None] * (within @ x)[:, None] / np.trace(products)
            by_unit = membership(codes).T @ by_row.reshape(len(x), -1)
            return by_unit.reshape(-1, *by_row.shape[1:]), dimensions
        if home not in self._residuals:
            self._residuals[home] = self._whitened(home)
        residuals = self._residuals[home][individuals.row_of]
        scores = np.stack([one @ residuals for one in summing], axis=1)
        if residuals.shape[1] < data.other.metric.size:
            dimensions = 1 / (1 / dimensions + 1 / _MOST_RESPONSES)
        ss = np.sum(individuals.weights @ residuals**2)
        return scores @ scores.transpose(0, 2, 1) / ss, dimensions

    def _whitened(self, stratum: int) -> Array:
        metric = self._data.other.metric
        part = self._data.part(self._error_strata.spaces[stratum])
        size = metric.whiten(np.zeros((metric.size, 1))).shape[0]
        if size <= _MOST_RESPONSES:
            return dense(part.times(metric.adjoint(np.eye(size))))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (size, _MOST_RESPONSES))
        return dense(part.times(metric.adjoint(signs)))

    @cached_property
    def _individuals(self) -> Individuals:
        return Individuals.of(self._data)

    @cached_property
    def _cells(self) -> Individuals:
        return self._individuals.in_cells(self._data)


def _sphericity(by_unit: Array, left: float) -> tuple[float, float]:
    """Box's ε and the p of its being 1. The fit leaves this share of the units' df."""
    count, width, _ = by_unit.shape
    if width == 1:
        return 1.0, 1.0
    sizes = np.einsum("sii->s", by_unit)
    deviations = (by_unit - sizes[:, None, None] * np.eye(width) / width).reshape(count, -1)
    john = float(np.sum(deviations.sum(axis=0) ** 2))
    own = np.sum(deviations**2, axis=1)
    # Its mean and its variance, if each unit deviates in a direction of its own.
    by_chance = own.sum() / left
    products = deviations @ deviations.T if count < width**2 else deviations.T @ deviations
    df = ratio(own.sum() ** 2 * left, squared_norm(products) - own @ own, 1)
    epsilon = 1 / (1 + width * ratio(max(john - by_chance, 0), sizes.sum() ** 2, 0))
    return float(epsilon), float(chdtrc(df, df * ratio(john, by_chance, 0)))
