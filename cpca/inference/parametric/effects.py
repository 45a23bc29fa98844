"""What a paper reports of an effect: F with both df, its sphericity, and its size."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from cpca.arguments import TestType
from cpca.engine.anova import Errors, FTest, limit_on_p
from cpca.engine.anova_lines import is_tested, lines
from cpca.engine.error_strata import StratumHypothesis
from cpca.engine.external import ExternalAnalysis
from cpca.engine.limits import Offer, Trait, limit_on
from cpca.engine.projection import project
from cpca.engine.side import Side
from cpca.inference.side_data import shortened
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.groups import crossed, group_means, holder_of, is_nested, of_groups
from cpca.linalg.subspace import Subspace
from cpca.linalg.tolerances import ROUNDING


class Effect(NamedTuple):
    df_num: float
    df_den: float
    f: float = np.nan
    epsilon: float = np.nan
    p: float = np.nan
    partial_eta_sq: float = np.nan
    generalized_eta_sq: float = np.nan
    epsilon_hf: float = np.nan
    p_hf: float = np.nan
    p_uncorrected: float = np.nan
    mauchly_w: float = np.nan
    p_mauchly: float = np.nan
    df_num_corrected: float = np.nan  # p is the tail of F on these two
    df_den_corrected: float = np.nan
    mse: float = np.nan  # the error's sum of squares over its corrected df, as in afex
    mse_uncorrected: float = np.nan
    is_pooled: bool = False  # it shares its error with other effects

    @property
    def test(self) -> FTest:
        return FTest(self.f, self.p, self.df_num_corrected, self.df_den_corrected)


class Sphericity(NamedTuple):
    epsilon: float = np.nan  # Greenhouse and Geisser's
    epsilon_hf: float = np.nan
    w: float = np.nan
    p: float = np.nan
    size: int = 0  # with Error(), the stratum's dimensions within one subject
    rows: Array | None = None  # and a row of each subject in each cell

    @classmethod
    def of(cls, roots: Array, size: int, df: float, measures: int) -> Sphericity:
        """From the eigenvalues of a cross-product on `df` df, of `size` contrasts of `measures`."""
        if size == 1:
            return cls(1.0, 1.0)
        epsilon = ratio(roots.sum() ** 2, size * roots @ roots)
        # Huynh and Feldt's, as corrected by Lecoutre. It can exceed 1, and is then used as 1.
        hf = ratio((df + 1) * size * epsilon - 2, size * (df - size * epsilon))
        if len(roots) < size or df < size or not roots[size - 1] > ROUNDING * roots[0]:
            return cls(epsilon, hf)
        log_w = np.sum(np.log(roots[:size] / roots[:size].mean()))
        rho = 1 - (2 * size**2 + size + 2) / (6 * size * df)
        # The second-order term is written as in R, which has `measures` where Box has `size`.
        cubic = 2 * size**3 + 6 * size**2 + 3 * measures + 2
        second = (size + 2) * (size - 1) * (size - 2) * cubic / (288 * (df * size * rho) ** 2)
        first, later = chdtrc(size * (size + 1) / 2 + np.array([-1, 3]), -df * rho * log_w)
        return cls(epsilon, hf, np.exp(log_w), min(first + second * (later - first), 1))


class _Layout(NamedTuple):
    """The codes of the row design on its distinct rows, which trials make far fewer than all."""

    row_of: Array
    cell_of: Array
    strata: list[Array]  # each Error() term's units, and last the cells themselves
    factors: list[Array]
    random: list[Array]

    @classmethod
    def of(cls, analysis: ExternalAnalysis, factors: list[Array], random: list[Array]) -> _Layout:
        rows = np.arange(analysis.rows.metric.size)
        units = [units.codes for units in analysis.rows.design.errors]
        cell_of = rows
        if random:
            cell_of = crossed(*random)
            cell_of = crossed(cell_of, *(f for f in factors if not is_nested(cell_of, f)))
        row_of = of_groups(rows, cell_of)
        return cls(row_of, cell_of, [*units, cell_of], factors, random)._at(row_of)

    @property
    def has_trials(self) -> bool:
        return len(self.row_of) < len(self.cell_of)

    def of_rows(self) -> _Layout:
        rows = np.arange(len(self.cell_of))
        layout = self._at(self.cell_of)
        return layout._replace(row_of=rows, cell_of=rows, strata=[*layout.strata[:-1], rows])

    def _at(self, places: Array) -> _Layout:
        strata, factors, random = ([codes[places] for codes in some] for some in self[2:])
        return self._replace(strata=strata, factors=factors, random=random)


class RowEffects:
    """The row terms' effects within any subspace of the columns.

    `factors` holds the codes of the row design's variables, and `random` those in Error().
    """

    def __init__(
        self, analysis: ExternalAnalysis, typ: TestType, factors: list[Array], random: list[Array]
    ) -> None:
        self.analysis = analysis
        self._layout = _Layout.of(analysis, factors, random)
        self._spheres: dict[tuple[Errors, int], Sphericity] = {}
        self.hypotheses = {
            line.term: analysis.error_strata.of_line(line.term, line.space, typ)
            for line in lines(analysis, analysis.rows, typ)
            if line.term is not None and line.term in analysis.rows.everything
        }

    def has_test(self, term: int) -> bool:
        return is_tested(self.analysis, term) and not limit_on(Offer.F_RATIO, self.analysis.traits)

    def within(self, cols: Subspace) -> dict[int, Effect]:
        """By row term."""
        errors = Errors(self.analysis, cols)
        spheres: dict[int, Sphericity] = {}
        effects = {}
        for term, hypothesis in self.hypotheses.items():
            home = hypothesis.home
            if home not in spheres:
                spheres[home] = _sphericity(errors, home, self._layout)
            is_pooled = _is_pooled(hypothesis, spheres[home])
            sphere = Sphericity() if is_pooled else spheres[home]
            effect = _effect(errors, hypothesis, sphere, self._all_error)
            if not self.has_test(term):
                effect = Effect(effect.df_num, effect.df_den)
            effects[term] = effect._replace(is_pooled=is_pooled)
        return effects

    def of_hypothesis(self, errors: Errors, hypothesis: StratumHypothesis) -> Effect:
        """Of any space of the rows. One that lies across strata has no ε."""
        sphere = Sphericity()
        if hypothesis.is_one_line:
            key = errors, hypothesis.home
            if key not in self._spheres:
                self._spheres[key] = _sphericity(errors, hypothesis.home, self._layout)
            sphere = self._spheres[key]
        if _is_pooled(hypothesis, sphere):
            sphere = Sphericity()
        effect = _effect(errors, hypothesis, sphere, np.nan)
        # Several strata's error has no sum of squares but the one that its df imply.
        explained = effect.f * effect.df_num
        return effect._replace(partial_eta_sq=ratio(explained, explained + effect.df_den))

    @cached_property
    def _all_error(self) -> float:
        """The denominator of generalised η², less the effect itself."""
        cols = self.analysis.cols
        spaces = [cols.rest(cols.fixed)]
        if cols.centre and cols.model:
            # The rows' own means keep their effects when they are centred, and so their error too.
            spaces.append(cols.span(cols.centre))
        return sum(part.ss for space in spaces for part in Errors(self.analysis, space).parts)


def _effect(
    errors: Errors, hypothesis: StratumHypothesis, sphere: Sphericity, all_error: float
) -> Effect:
    analysis = errors.analysis
    width = analysis.cols.df(errors.cols)
    f = errors.test(hypothesis).f
    ss = project(analysis, hypothesis.space, errors.cols).ss
    top, bottom = (df * width for df in hypothesis.dfs(errors.mean_squares))
    limit = limit_on_p(analysis, errors.cols, hypothesis.home)
    # Repeated measures keep their corrected p when they outnumber the error's df, as in afex.
    has_p = not limit or (limit.trait is Trait.WIDER_THAN_ERROR and not analysis.cols.design.bare)

    def p(epsilon: float) -> float:
        return fdtrc(top * epsilon, bottom * epsilon, f) if has_p and f >= 0 else np.nan

    # Units whose rows do not correspond have no covariance matrix, and so the p of anova().
    used = errors.epsilon(hypothesis.home) if np.isnan(sphere.epsilon) else sphere.epsilon
    correction = 1 if np.isnan(p(used)) else used
    mean_square = hypothesis.error(errors.mean_squares)
    error_ss = mean_square * errors.parts[hypothesis.home].df
    return Effect(
        df_num=top,
        df_den=bottom,
        f=f,
        epsilon=sphere.epsilon,
        p=p(used),
        partial_eta_sq=ratio(ss, ss + error_ss),
        generalized_eta_sq=ratio(ss, ss + all_error),
        epsilon_hf=sphere.epsilon_hf,
        p_hf=p(np.minimum(sphere.epsilon_hf, 1)),
        p_uncorrected=p(1),
        mauchly_w=sphere.w,
        p_mauchly=sphere.p,
        df_num_corrected=top * correction,
        df_den_corrected=bottom * correction,
        mse=mean_square / correction,
        mse_uncorrected=mean_square,
    )


def _sphericity(errors: Errors, stratum: int, layout: _Layout) -> Sphericity:
    analysis = errors.analysis
    part = errors.parts[stratum]
    rows = analysis.rows
    cols = analysis.cols
    df = errors.error_strata.dfs[stratum]
    width = cols.df(errors.cols)
    measures = cols.metric.size
    is_last = stratum == len(rows.error_terms)
    if any(units.slopes is not None for units in rows.design.errors[stratum : stratum + 1]):
        return (
            Sphericity(1.0, 1.0) if width == 1 and _has_one_slope(rows, stratum) else Sphericity()
        )
    if is_last and layout.has_trials:
        layout = layout.of_rows()
    row_of, cell_of, codes, factors, random = layout
    holder = holder_of(codes[stratum], codes[:stratum])
    if not part.ss or limit_on(Offer.P_VALUE, analysis.traits):
        return Sphericity()
    if holder is None and any(is_nested(codes[stratum], other) for other in codes[:stratum]):
        return Sphericity()  # it lies within crossed units, so neither of them is the subject
    if holder is None:
        if width > df and cols.design.bare:
            return Sphericity()
        return Sphericity.of(part.leading(width if width > 1 else 0), width, df, measures)
    subjects = _subjects(codes, holder, factors)
    # The stratum's dimensions within one subject, such as (a - 1)(b - 1) for an interaction.
    size = rows.stratum_sizes[stratum] / (subjects.max() + 1)
    if size * width == 1:
        return Sphericity(1.0, 1.0)
    within = [f for f in factors + random if not is_nested(subjects, f)]
    # Unless the cells are balanced, a stratum also varies with those that were taken out before it.
    units = crossed(
        *(of_stratum for of_stratum in codes[: stratum + 1] if is_nested(of_stratum, subjects)),
        codes[stratum],
    )
    cells = _cells(of_groups(subjects, units), units, within)
    if cells is None or (is_last and analysis.problem.nobs > rows.metric.size):
        return Sphericity()
    weights = rows.metric.diagonal
    values = shortened(cols.metric.whiten(part.matrix().T).T)
    values = group_means(values, units[cell_of], weights)
    values *= np.sqrt(np.bincount(units[cell_of], weights))[:, None]
    roots = np.linalg.svd(values[cells].reshape(len(cells), -1), compute_uv=False) ** 2
    measures *= int(crossed(*within).max()) + 1
    sphericity = Sphericity.of(roots, round(size * width), df / size, measures)
    return sphericity._replace(size=round(size), rows=of_groups(row_of, units)[cells])


def _has_one_slope(rows: Side, stratum: int) -> bool:
    """Whether the stratum has one dimension in each of the outermost units that hold it."""
    errors = rows.design.errors
    subjects = next(
        units.codes for units in errors if is_nested(errors[stratum].codes, units.codes)
    )
    return bool(rows.stratum_sizes[stratum] <= subjects.max() + 1)


def _subjects(codes: list[Array], holder: int, factors: list[Array]) -> Array:
    """The holder's units, unless those are themselves the repeated measures of larger ones."""
    units = codes[holder]
    above = holder_of(codes[holder], codes[:holder])
    if above is None:
        return units
    within = [f for f in factors if not is_nested(codes[above], f)]
    is_repeated = _cells(of_groups(codes[above], units), units, within) is not None
    return _subjects(codes, above, factors) if is_repeated else units


def _is_pooled(hypothesis: StratumHypothesis, sphere: Sphericity) -> bool:
    """Whether the term fills only some of its stratum's dimensions. No ε then corrects its test."""
    if sphere.rows is None or not hypothesis.space.width:
        return False
    if hypothesis.space.width < sphere.size:
        return True
    vectors = hypothesis.error_strata.side.vectors_at(hypothesis.space.axes, sphere.rows.ravel())
    vectors = vectors.reshape(*sphere.rows.shape, -1)
    values = np.linalg.svd(
        vectors.transpose(1, 0, 2).reshape(vectors.shape[1], -1), compute_uv=False
    )
    return bool(np.sum(values > 1e-6 * values[0]) < sphere.size)


def _cells(subjects: Array, units: Array, factors: list[Array]) -> Array | None:
    """The units as subjects by cells, if every subject has every cell exactly once."""
    cells = np.zeros(len(subjects), int)
    count = subjects.max() + 1
    # Factors of few levels come first, so that a covariate is not needed if they suffice.
    for codes in sorted((f for f in factors if is_nested(units, f)), key=np.max):
        cells = crossed(cells, of_groups(codes, units))
        if (cells.max() + 1) * count == len(cells) == crossed(subjects, cells).max() + 1:
            return np.lexsort((cells, subjects)).reshape(count, -1)
    return None
