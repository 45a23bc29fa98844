"""How often each predictor's loading recurs in both halves of the rows, beside what chance gives.

It is the predictor loading reliability proportion of the CNoS lab's iterative CPCA. Each half is
fitted on its own, and its components are turned to those of all the rows. The baseline repeats all
that on data without any relation to the part's terms.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from cpca.arguments import Seed
from cpca.engine.internal import GSVD
from cpca.engine.limits import Offer, check_offered
from cpca.engine.projection import project
from cpca.engine.rotation import Rotation
from cpca.engine.term_spaces import adjusted_for
from cpca.errors import CPCAError, check_count
from cpca.inference.adjustment import adjusted
from cpca.inference.draws import rows_by_group, seed_of
from cpca.inference.resampling.chance import holds_chance
from cpca.inference.resampling.sampling import Sampling
from cpca.inference.side_data import repeated
from cpca.linalg.arrays import Array, check_columns, check_fits, dense, ratio
from cpca.linalg.basis import span
from cpca.linalg.progress import progress
from cpca.linalg.svd import procrustes
from cpca.linalg.tolerances import NEGLIGIBLE


def predictor_reliability(
    gsvd: GSVD, rotation: Rotation, splits: int, permutations: int, seed: Seed, sampling: Sampling
) -> tuple[list[str], dict[str, Array]]:
    """The predictors' names, and columns that are each predictors by components."""
    check_count("splits", splits)
    check_count("permutations", permutations)
    part = gsvd.part
    what = "split_half(by='predictor')"
    for offer in (Offer.SPLIT_HALF, Offer.BOOTSTRAP, Offer.REDUCED_RANK):
        check_offered(offer, part.traits, what)
    if not holds_chance(gsvd) or len(part.choices) != 1 or part.choices[0].typ == "simultaneous":
        raise CPCAError(f"{what} needs the components of some row terms, under typ=1, 2 or 3.")
    if not len(gsvd.d):
        raise CPCAError("This part has no components to resample.")
    rows = gsvd.analysis.rows
    columns, loadings = gsvd.partial_correlations(rows)
    row_of = np.repeat(np.arange(rows.metric.size), rows.repeats.astype(int))
    X, y, target = _free_of_other_terms(gsvd, row_of)
    blocks, clusters = (
        None if codes is None else codes[row_of] for codes in (sampling.blocks, sampling.clusters)
    )
    individuals = Sampling(np.ones(len(X)), blocks, clusters)
    rng = np.random.default_rng(seed_of(seed))
    root = np.sqrt(ratio(rows.metric.diagonal, rows.repeats, 0))[row_of, None]
    halves = _Halves(X, root * bool(rows.removed_rank), individuals, splits, rng)
    observed = halves.recurrence(y, target, rotation)
    null = []
    with progress(permutations, "permutations") as advance:
        for _ in range(permutations):
            null.append(halves.recurrence(_unrelated(y, root, individuals, rng), None, rotation))
            advance(1)
    is_known = ~np.isnan(loadings).any(axis=1)
    # Without a relation the predictors are alike, so their baselines are pooled.
    pooled = np.array(null)[:, is_known].reshape(-1, len(gsvd.d))
    reached = np.sum(pooled[:, None] >= observed - NEGLIGIBLE, axis=0)
    p = np.where(is_known[:, None], (reached + 1) / (len(pooled) + 1), np.nan)
    return [rows.design.names[column] for column in columns], {
        "loading": loadings @ rotation.left,
        "reliability": observed,
        "baseline": np.mean(null, axis=0),
        "PR(>F)": p,
        "p_adj": adjusted(p.ravel(), "fdr").reshape(p.shape),
    }


def _free_of_other_terms(gsvd: GSVD, row_of: Array) -> tuple[Array, Array, Array]:
    """The part's own columns, the responses and the loadings, all whitened."""
    analysis = gsvd.analysis
    rows = analysis.rows
    choice = gsvd.part.choices[0]
    given, sum_coded = adjusted_for(rows, choice.rows, choice.typ)
    check_columns(len(rows.columns_of(choice.rows.terms)))
    removed = rows.span(given, (), sum_coded)
    located = rows.located(choice.rows.terms, sum_coded)[0]
    X = dense(rows.basis.expand(located - removed.inner(located)))
    across = gsvd.part.cells[0].cols
    y = project(analysis, rows.rest(rows.centre), across).matrix()
    y -= rows.project(removed, y)
    whiten = analysis.cols.metric.whiten
    y = whiten(y.T).T
    target = whiten(gsvd.v * gsvd.d)
    if y.shape[1] > len(y):
        basis = np.linalg.qr(y.T)[0]
        y = y @ basis
        target = basis.T @ target
    root = np.sqrt(ratio(rows.metric.diagonal, rows.repeats, 0))[:, None]
    return repeated(X * root, row_of), repeated(y * root, row_of), target


def _unrelated(y: Array, root: Array, sampling: Sampling, rng: np.random.Generator) -> Array:
    """Rows that are alike change places. Clusters, and rows of unequal weight, get a sign each."""
    if sampling.clusters is None and not np.ptp(root):
        order = np.arange(len(y))
        for rows in rows_by_group(len(y), sampling.blocks):
            order[rows] = rng.permutation(rows)
        return np.asarray(y[order])
    units = np.arange(len(y)) if sampling.clusters is None else sampling.clusters
    return np.asarray(y * rng.choice([-1, 1], units.max() + 1)[units, None])


class _Halves:
    """The same splits serve the data and the baseline, so the design's share is done once."""

    def __init__(
        self, X: Array, mean: Array, sampling: Sampling, splits: int, rng: np.random.Generator
    ) -> None:
        self._basis = span(X)
        width = self._basis.shape[1]
        check_fits(2.0 * splits * X.size, "These halves", "Use fewer splits.")
        self._readers = np.zeros((2 * splits, width, len(X)))
        self._columns = np.zeros((2 * splits, X.shape[1], width))
        for k, half in enumerate(h for _ in range(splits) for h in sampling.folds(rng, 2)):
            own = X * half[:, None]
            centre = mean * half[:, None]
            own -= centre * ratio(centre.T @ own, centre.T @ centre, 0)
            lengths = np.linalg.norm(own, axis=0)
            own *= ratio(1, lengths * (lengths > NEGLIGIBLE * np.linalg.norm(X, axis=0)), 0)
            basis = span(own)
            self._readers[k, : basis.shape[1]] = basis.T
            self._columns[k, :, : basis.shape[1]] = own.T @ basis
        df = max(len(X) / 2 - 2, 1)
        t = stdtrit(df, 0.975)
        self._least = t / np.sqrt(t**2 + df)

    def recurrence(self, y: Array, target: Array | None, rotation: Rotation) -> Array:
        count = len(rotation.pattern)
        if target is None:
            target = _leading(self._basis.T @ y, count)[1]
        fits = self._readers.reshape(-1, len(y)) @ y
        scores, loadings = _leading(fits.reshape(len(self._readers), -1, y.shape[1]), count)
        correlations = self._columns @ scores @ procrustes(loadings, target) @ rotation.left
        signs = np.sign(correlations) * (np.abs(correlations) >= self._least)
        return np.asarray(np.mean(signs[::2] * signs[1::2] > 0, axis=0))


def _leading(fits: Array, count: int) -> tuple[Array, Array]:
    """U and V D, from the smaller cross-product. Stacks work too."""
    turned = np.swapaxes(fits, -1, -2)
    if fits.shape[-2] <= fits.shape[-1]:
        left = np.linalg.eigh(fits @ turned)[1][..., ::-1][..., :count]
    else:
        left = fits @ np.linalg.eigh(turned @ fits)[1][..., ::-1][..., :count]
        left *= ratio(1, np.linalg.norm(left, axis=-2, keepdims=True), 0)
    return left, turned @ left
