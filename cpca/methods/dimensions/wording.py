"""The words of `dcdd()`: the pieces of its summary, and its spellings of others' names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cpca.engine.problem import Problem
from cpca.formula.intake.study import Study
from cpca.report.describe import model_facts
from cpca.report.loadings import largest_loadings
from cpca.results.components import Components

_MOST_COMPONENTS = 12  # of all the terms together, in the short summary
NO_TESTS = (
    "dcdd() has no tests or standard errors. To test the predictors of one of its formulas, use "
    "cpca(formula, data).fit().permutation_test()."
)
_OF_COMPONENTS = {
    "loadings": "loadings",
    "scores": "scores",
    "row_coordinates": "scores",
    "column_coordinates": "loadings",
    "eigenvalues": "eigenvalues",
    "explained_variance": "eigenvalues",
    "explained_variance_ratio": "proportion",
    "params": "g_weights",
    "coef": "g_weights",
    "plot": "plot()",
    "biplot": "plot()",
}
SPELLINGS = {
    **{
        habit: f"Each term has components of its own. Use components(0).{member} for the first "
        "term, or pass a term's name."
        for habit, member in _OF_COMPONENTS.items()
    },
    **dict.fromkeys(
        ("t_test", "f_test", "wald_test", "bse", "tvalues", "pvalues", "conf_int", "cov_params"),
        NO_TESTS,
    ),
    "permutation_test": NO_TESTS,
    **dict.fromkeys(
        ("aic", "bic", "llf", "rsquared_adj", "score"),
        "The fit is by least squares, and has no likelihood. Use rsquared to compare ranks.",
    ),
    "anova": "Use terms, which has the rank and the sum of squares of each.",
    "n_iter": "Use starts, which has the iterations of each start.",
    "fitted": "Use fittedvalues.",
    "residuals": "Use resid.",
}


def design_facts(studies: Mapping[Any, Study], problem: Problem) -> dict[str, Any]:
    """Each term's formula, and then what the terms share."""
    shared = model_facts(next(iter(studies.values())), problem)
    formulas = {f"Term {key}"[:24]: study.formula[:200] for key, study in studies.items()}
    return formulas | {k: v for k, v in shared.items() if k != "Formula" and "design" not in k}


def leading_components(terms: Mapping[Any, Components], full: bool) -> dict[str, pd.DataFrame]:
    """The section with a line for each term's first components, and their largest loadings."""
    most = None if full else max(_MOST_COMPONENTS // len(terms), 1)
    tables = {}
    for key, term in terms.items():
        # A stem that all the responses share would use up the room for their names.
        loadings = term.loadings.set_axis(term._labels.study.cols.short)
        tables[key] = pd.concat([term.proportion, largest_loadings(loadings)], axis=1).iloc[:most]
    table = pd.concat(tables, names=["term", "component"])
    is_whole = len(table) == sum(map(len, terms.values()))
    return {"Components" if is_whole else "Leading components": table}
