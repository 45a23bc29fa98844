"""The tables of a mixed fit."""

from __future__ import annotations

from itertools import combinations
from typing import get_args

import numpy as np
import pandas as pd

from cpca.arguments import Adjustment, PermutationsLike, Seed, TermLabels, TestType
from cpca.engine.anova_lines import RESIDUAL, TOTAL, lines
from cpca.engine.design_weights import coefficients_for, estimable_coefficients, parameter_columns
from cpca.engine.mixed.effects import random_variances
from cpca.engine.mixed.fit import MixedFit
from cpca.errors import CPCAError, check_choice, listing, warn
from cpca.inference.adjustment import adjusted
from cpca.inference.mixed.doubts import leaves_by_its_values
from cpca.inference.mixed.satterthwaite import estimates, f_tests
from cpca.inference.mixed.score_flips import score_flip_test
from cpca.inference.parametric.linear_estimates import Estimates
from cpca.inference.permutation.outcome import NoTest
from cpca.inference.permutation.rearrangements import Permutations
from cpca.linalg.arrays import Array, ratio
from cpca.linalg.basis import extend
from cpca.methods.mixed.labels import MixedLabeller
from cpca.results.inference_tables import NullDistributions
from cpca.results.partition_tables import grid


def coefficient_estimates(labels: MixedLabeller, fit: MixedFit) -> Estimates:
    """A coefficient that aliasing leaves open has the value of least norm, and no error."""
    rows = labels.analysis.rows
    value, se, df = estimates(fit, coefficients_for(rows, np.eye(rows.basis.rank)).T)
    is_known = estimable_coefficients(rows)[:, None]
    return Estimates(value, np.where(is_known, se, np.nan), np.where(is_known, df, np.nan))


def log_likelihoods(labels: MixedLabeller, fit: MixedFit) -> Array:
    """REML's depends on the coding of X, and this is for the columns as written, as in lme4."""
    rows = labels.analysis.rows
    columns = parameter_columns(rows)
    coordinates = rows.basis.coordinates[:, columns]
    kept = extend(coordinates[:, :0], coordinates, rows.basis.floors[columns])[1]
    return np.asarray(-fit.criterion / 2 - np.linalg.slogdet(coordinates[:, kept])[1])


def variance_table(labels: MixedLabeller, fit: MixedFit) -> pd.DataFrame:
    table = {}
    for term, root in zip(fit.design.terms, fit.roots, strict=True):
        written = term.back @ root
        covariance = written @ written.transpose(0, 2, 1) * fit.scale[:, None, None]
        for i, name in enumerate(term.names):
            table[term.grouping, name] = covariance[:, i, i]
        for j, i in combinations(range(term.size), 2):
            table[term.grouping, f"cov({term.names[j]}, {term.names[i]})"] = covariance[:, i, j]
    table[RESIDUAL, RESIDUAL] = fit.scale
    index = grid(dict.fromkeys(table, ()), [], ("group", "effect")).index
    return labels.each_response(np.where(fit.has_variances, list(table.values()), np.nan), index)


def random_effect_table(labels: MixedLabeller, fit: MixedFit) -> pd.DataFrame:
    keys = []
    blocks = []
    for term, effects in zip(fit.design.terms, fit.random_effects(), strict=True):
        blocks.append(np.tensordot(term.back, effects, 1).reshape(-1, effects.shape[2]))
        units = labels.units[term.grouping]
        keys += [(term.grouping, name, unit) for name in term.names for unit in units]
    index = grid(dict.fromkeys(keys, ()), [], ("group", "effect", "unit")).index
    predicted = np.where(fit.has_variances, np.vstack(blocks), np.nan)
    return pd.DataFrame(predicted, index, labels.study.cols.labels)


def variances_by_response(
    labels: MixedLabeller, fit: MixedFit, typ: TestType
) -> tuple[pd.DataFrame, pd.Series]:
    """Each line's variance over the rows, and its df. A response without a fit has none."""
    check_choice("typ", typ, get_args(TestType))
    rows = labels.analysis.rows
    size = len(fit.Y)
    table = {}
    dfs = {}
    for line in lines(labels.analysis, rows, typ):
        if line.term is not None and line.term not in rows.centre:
            table[line.label] = np.sum(line.space.read(fit.coefficients.T) ** 2, axis=0) / size
            dfs[line.label] = line.space.width
    random = random_variances(fit)
    table |= dict(zip([*(term.label for term in fit.design.terms), RESIDUAL], random, strict=True))
    fixed = np.sum(rows.total.read(fit.coefficients.T) ** 2, axis=0) / size
    table[TOTAL] = fixed + random.sum(axis=0)
    index = pd.Index(list(table), name="term")
    variances = np.where(fit.converged, np.array(list(table.values())), np.nan)
    return labels.each_response(variances, index), pd.Series(dfs, dtype=float).reindex(index)


def share_table(labels: MixedLabeller, fit: MixedFit, typ: TestType) -> pd.DataFrame:
    variances, dfs = variances_by_response(labels, fit, typ)
    summed = variances.sum(axis=1)
    return pd.DataFrame({"df": dfs, "variance": summed, "proportion": ratio(summed, summed[TOTAL])})


def response_table(
    labels: MixedLabeller, fit: MixedFit, rows: TermLabels | None, typ: TestType, adjust: Adjustment
) -> pd.DataFrame:
    check_choice("adjust", adjust, get_args(Adjustment))
    (hypothesis,) = labels.hypotheses([rows], typ)
    if not hypothesis.df:
        raise CPCAError("response_tests() needs fixed terms that have some df.")
    tests = f_tests(fit, hypothesis)
    table = {"F": tests.f, "PR(>F)": tests.p, "p_adj": adjusted(tests.p, adjust)}
    table |= {"df_num": tests.df_num, "df_den": tests.df_den}
    return pd.DataFrame(table, labels.study.cols.labels)


def permutation_table(
    labels: MixedLabeller,
    fit: MixedFit,
    tested: dict[str, TermLabels | None],
    typ: TestType,
    permutations: PermutationsLike,
    seed: Seed,
) -> pd.DataFrame:
    source = Permutations(permutations, seed)
    if source.given is not None:
        raise CPCAError("A mixed model's test flips signs, so permutations must be a count.")
    if not tested:
        raise CPCAError("The model has no fixed term to test.")
    hypotheses = labels.hypotheses(tested.values(), typ)
    axes = {name: one.axes for name, one in zip(tested, hypotheses, strict=True)}
    tests = {name: score_flip_test(fit, one, source) for name, one in axes.items()}
    outcomes = {name: outcome for name, (outcome, _) in tests.items()}
    table = [(axes[k].shape[1], o.f, o.p, o.description, o.least_p) for k, o in outcomes.items()]
    columns = ["df", "F", "PR(>F)", "scheme", "min_p"]
    frame = pd.DataFrame(table, pd.Index(list(outcomes), name="term"), columns)
    frame.attrs["null"] = NullDistributions({k: one.null.tolist() for k, one in outcomes.items()})
    reasons = {k: one.method for k, one in outcomes.items() if isinstance(one.method, NoTest)}
    for reason in dict.fromkeys(reasons.values()):
        names = listing(name for name, one in reasons.items() if one == reason)
        warn(
            f"There is no test of {names} over all the responses: {reason.reason}. "
            "response_tests() has the tests that rest on the model."
        )
    doubtful = [name for name, (_, is_doubtful) in tests.items() if is_doubtful]
    if doubtful:
        warn(
            f"The test of {listing(doubtful)} rests on fewer than six units, which vary more than "
            "the others, so its p can be much too small. No test holds its level there."
        )
    if leaves_by_its_values(fit):
        warn(
            "The units that have fewer rows differ in their responses, as under dropout. The "
            "estimates and tests then hold only if the random terms are right, and these have no "
            "slopes. If the units differ in how they change, add one, as in (1 + time | subject)."
        )
    return frame
