"""Variables fitted to the axes of an ordination, as vegan's `envfit` fits them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cpca.engine.internal import GSVD
from cpca.engine.limits import Offer, check_offered
from cpca.errors import CPCAError, listing, warn
from cpca.formula.designs.encoder import Encoded
from cpca.formula.designs.variables import Namespace
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.scope import Scope
from cpca.inference.permutation.design import PermutationDesign
from cpca.inference.permutation.fitted_variables import fit_to_scores
from cpca.linalg.arrays import Array, dense, ratio
from cpca.linalg.groups import membership
from cpca.report.doubts import warn_of
from cpca.report.plots.colours import GREEN
from cpca.report.plots.layers import Layer
from cpca.report.plots.words import plain
from cpca.results.circularity import single_variables
from cpca.results.labels import Labeller
from cpca.results.ordination import group_centres
from cpca.results.regression import further_design, with_data


@dataclass(frozen=True)
class Fitted:
    """The variables, which a table carries so that a plot can fit them to its own two axes."""

    vectors: dict[str, Array]
    factors: dict[str, pd.Categorical]

    def __deepcopy__(self, memo: Any) -> Fitted:
        return self  # pandas would copy it at every operation on the table

    @classmethod
    def of(cls, encoded: Encoded) -> Fitted:
        design = encoded.design
        factors = encoded.groupings
        vectors: dict[str, Array] = {}
        if encoded.encoder.terms.conditions or any(len(t.factors) > 1 for t in design.terms):
            raise CPCAError(
                "envfit() fits each variable alone, so it takes only names joined by '+'."
            )
        for term in (term for term in design.terms if term.factors and not term.categorical):
            vectors |= {design.names[c]: dense(design.matrix[:, [c]]) for c in term.columns}
        return cls(vectors, factors)


def further_variables(
    labels: Labeller, components: int, text: str, data: Any = None, context: Any = None
) -> tuple[Encoded, Namespace]:
    check_offered(Offer.FITTED_VARIABLES, labels.analysis.traits, "envfit()")
    if not isinstance(text, str) or not components:
        raise CPCAError("envfit() needs components, and names of variables as in 'pH + soil'.")
    study = labels.study
    scope = Scope.capture(text, context)
    names = Namespace(study.table, Individuals(study.rows, study.counts), scope)
    names = with_data(names, data)
    return further_design(text, names, study.reserved, "envfit()"), names


def envfit_table(
    gsvd: GSVD,
    scores: pd.DataFrame,
    encoded: Encoded,
    circular: set[str],
    design: PermutationDesign,
) -> pd.DataFrame:
    """`circular` holds the variables that constrained these components."""
    fitted = Fitted.of(encoded)
    points = scores.to_numpy()
    # In vegan's envfit, a ready permutation reorders the variable.
    design = replace(design, source=design.source.inverted())
    table = {}
    doubts = []
    for term, name, _ in single_variables(encoded.design):
        if term.categorical:
            columns = dense(membership(fitted.factors[name].codes))[:, 1:]
            direction = np.full(points.shape[1], np.nan)
        else:
            columns = fitted.vectors[name]
            direction = _arrow(points, columns, gsvd.analysis.rows.metric.diagonal)[0]
        share, test = fit_to_scores(gsvd.analysis, points, columns, bool(term.categorical), design)
        table[name] = [share, np.nan if name in circular else test.p, *direction]
        if name not in circular:
            doubts.append((name, test.doubts))
    warn_of(doubts, "envfit")
    if circular:
        warn(
            f"{listing(name for name in table if name in circular)} constrained these components, "
            "or is a transform of what did. A test of its fit would be circular, so there is none. "
            "Use permutation_test() on the model."
        )
    frame = pd.DataFrame.from_dict(table, "index", columns=["rsquared", "PR(>F)", *scores.columns])
    frame.attrs["envfit"] = fitted
    return frame.rename_axis("variable")


def envfit_layers(
    given: Encoded | pd.DataFrame, points: pd.DataFrame, weights: Array
) -> list[Layer]:
    """Arrows of length √R², and the factors' centroids: all, or those still in a table."""
    is_table = not isinstance(given, Encoded)
    fitted = getattr(given, "attrs", {}).get("envfit") if is_table else Fitted.of(given)
    variables = [*fitted.vectors.values(), *fitted.factors.values()] if fitted else []
    if fitted is None or not variables or len(variables[0]) != len(points):
        raise CPCAError("envfit= must be a formula, or what envfit() of these components returned.")
    arrows: dict[str, Array] = {}
    groupings = {}
    for name in (
        given.index if isinstance(given, pd.DataFrame) else [*fitted.vectors, *fitted.factors]
    ):
        if name in fitted.vectors:
            direction, share = _arrow(points.to_numpy(), fitted.vectors[name], weights)
            arrows[plain(name)] = direction * np.sqrt(share)
        else:
            groupings[name] = fitted.factors[name]
    vectors = pd.DataFrame.from_dict(arrows, "index", columns=points.columns).dropna()
    centroids = pd.concat(
        [points[:0], *group_centres(points, groupings, weights, prefixed=True).values()]
    )
    return [
        Layer("Fitted variables", vectors, GREEN, None, None, stretch=True),
        Layer("Fitted centroids", centroids, GREEN, "P", None, centres_of="rows"),
    ]


def _arrow(points: Array, variable: Array, weights: Array) -> tuple[Array, float]:
    """The direction in which the variable rises fastest, and its R²."""
    root = np.sqrt(weights)[:, None]
    x, y = (
        (v - np.average(v, axis=0, weights=weights)) * root
        for v in (points, variable - variable[0])
    )
    slopes = np.linalg.lstsq(x, y[:, 0], rcond=None)[0]
    share = float(ratio(np.sum((x @ slopes) ** 2), np.sum(y**2)))
    return ratio(slopes, np.linalg.norm(slopes) if share > 1e-20 else 0), share
