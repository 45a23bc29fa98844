"""`dbrda()` and `permanova()`: the partition of a matrix of distances, and its components."""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from cpca.arguments import (
    Context,
    Correction,
    Distance,
    DropOrRaise,
    Groups,
    PermutationsLike,
    Seed,
    Series,
    Subset,
    TableLike,
    TestType,
)
from cpca.engine.distances import DistanceProblem
from cpca.engine.external import ExternalAnalysis
from cpca.errors import listing, warn
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.study import Study
from cpca.formula.tables.advice import reworded
from cpca.methods.distance.intake import distance_problem
from cpca.report.keywords import explaining_keywords
from cpca.results.inference_tables import NullDistributions
from cpca.results.model import BaseModel
from cpca.results.partition_results import PartitionResults

_MOST_ROWS = 3000  # for which all the eigenvalues are found


class DBRDAResults(PartitionResults):
    """A fitted `dbrda()` model. Sums of squares are those of vegan's `adonis2`."""

    _title = "Principal coordinates analysis"

    def __init__(self, study: Study, analysis: ExternalAnalysis, distance: str) -> None:
        super().__init__(study, analysis)
        self._distance = distance

    @property
    def negative_share(self) -> float:
        """The size of the negative eigenvalues' sum, over `total_ss`. NaN beyond 3,000 rows."""
        return self._negative_share

    @cached_property
    def _negative_share(self) -> float:
        if self.nobs > _MOST_ROWS or not self.total_ss:
            return np.nan
        values = np.linalg.eigvalsh(cast(DistanceProblem, self._analysis.problem).gamma)
        return float(np.abs(values[values < -1e-11 * self.total_ss]).sum() / self.total_ss)

    def _facts(self) -> dict[str, Any]:
        facts = {name: v for name, v in super()._facts().items() if name != "Column design"}
        if not len(self._study.cols):
            del facts["Responses"]
        share = self.negative_share
        negative = f"{100 * share:.1f}% of the total SS" if share else "none"
        negative = f"not found beyond {_MOST_ROWS:,} rows" if np.isnan(share) else negative
        return facts | {"Distance": self._distance, "Negative eigenvalues": negative}

    def _more_notes(self) -> list[str]:
        if not self.negative_share > 0:
            return []
        return [
            "Negative eigenvalues stay in the sums of squares and have no components, so those of "
            "a part can add up to more than the part. correction= removes them."
        ]


class DBRDAModel(BaseModel):
    """What `dbrda()` returns."""

    def __init__(self, study: Study, problem: DistanceProblem, distance: str) -> None:
        super().__init__(study, problem)
        self._distance = distance

    def fit(self) -> DBRDAResults:
        """Fit the model.

        Returns:
            The results. Print their `summary(permutations=999)`, or take their `components()`.

        Examples:
            >>> from cpca import datasets, dbrda
            >>> res = dbrda("species ~ Management", datasets.load("dune")).fit()
        """
        return self._owning(DBRDAResults(self._study, self._analysed(), self._distance))


@explaining_keywords
def dbrda(
    formula: str,
    data: TableLike | None = None,
    *,
    distance: Distance = "braycurtis",
    correction: Correction | None = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
) -> DBRDAModel:
    """Build a distance-based redundancy analysis. With `~ 1` it gives principal coordinates.

    Args:
        formula: `"responses ~ row design"`, with any `Condition()` and `Error()`. Left of the `~`
            may stand distances: a square or triangular table, a condensed vector, a Series or
            table with one pair a line, a path, or a `DistanceMatrix`.
        data: A table or a path.
        distance: A name from SciPy, such as `"braycurtis"` or `"jaccard"`; `"hellinger"`,
            `"chord"`, `"aitchison"`, `"ruzicka"` or `"gower"`, which also takes categorical
            responses; a function of two rows, or of the whole matrix; or `"precomputed"`.
        correction: `"sqrt"`, `"lingoes"` or `"cailliez"`, against negative eigenvalues.
        missing: `"drop"` or `"raise"`.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a boolean mask, row labels, or a query such as `"age > 8"`.
            Ready distances lose the other rows and their columns.

    Returns:
        The checked model. Its `fit()` gives a `DBRDAResults`.

    Examples:
        >>> from cpca import datasets, dbrda
        >>> dune = datasets.load("dune")
        >>> dbrda("species ~ Management", dune, subset="Management != 'NM'").fit().nobs
        14

    References:
        McArdle and Anderson (2001). Fitting multivariate models to community data. Ecology 82,
            290-297.
    """
    scope = Scope.capture(formula, context, subset)
    return DBRDAModel(
        *distance_problem(formula, data, scope, distance, correction, missing, subset)
    )


@explaining_keywords
def permanova(
    formula: str,
    data: TableLike | None = None,
    *,
    distance: Distance = "braycurtis",
    correction: Correction | None = None,
    typ: TestType = 1,
    permutations: PermutationsLike = 999,
    strata: Groups | None = None,
    clusters: Groups | None = None,
    series: Series = False,
    equal_var: bool = True,
    seed: Seed = None,
    missing: DropOrRaise = "drop",
    context: Context | None = None,
    subset: Subset | None = None,
) -> pd.DataFrame:
    """A permutational ANOVA of distances, as vegan's `adonis2`: one line for each term.

    Rows with a missing value are dropped with a warning. `dbrda(...).fit().permutation_test()`
    gives the same tests, and also says how each term was permuted.

    Args:
        formula: `"responses ~ row design"`, with any `Condition()` and `Error()`. Left of the `~`
            may stand distances: a square or triangular table, a condensed vector, a Series or
            table with one pair a line, a path, or a `DistanceMatrix`.
        data: A table or a path.
        distance: A name from SciPy, such as `"braycurtis"` or `"jaccard"`; `"hellinger"`,
            `"chord"`, `"aitchison"`, `"ruzicka"` or `"gower"`, which also takes categorical
            responses; a function of two rows, or of the whole matrix; or `"precomputed"`.
        correction: `"sqrt"`, `"lingoes"` or `"cailliez"`, against negative eigenvalues.
        typ: What a term is adjusted for: the earlier terms (1), those that do not contain it (2),
            or all others (3).
        permutations: How many, or a matrix with one permutation in each row.
        strata: A column name, several, or a vector. Permutation stays within its groups.
        clusters: Groups, such as subjects, whose rows stay together.
        series: For a series or a transect, which is only shifted in a circle: the variable that
            orders the rows, or True for their own order.
        equal_var: False gives a studentised test, for groups that may differ in spread.
        seed: A number that makes the draws repeatable.
        missing: `"drop"` or `"raise"`.
        context: Names for the formula. The default is the caller's scope.
        subset: The rows to use: a boolean mask, row labels, or a query such as `"age > 8"`.
            Ready distances lose the other rows and their columns.

    Returns:
        A line for each term and for the residual. The columns are `df`, `sum_sq`, `rsquared` (the
        share of the total), the pseudo-`F` and its permutation p-value `PR(>F)`. With `Error()`,
        `error` names the line that a term is tested against.

    Examples:
        >>> from cpca import datasets, permanova
        >>> table = permanova("species ~ Management", datasets.load("dune"), seed=1)
        >>> print(round(table.loc["Management", "F"], 3))
        2.767

    References:
        Anderson (2001). A new method for non-parametric multivariate analysis of variance. Austral
            Ecology 26, 32-46.
    """
    res = dbrda(
        formula,
        data,
        distance=distance,
        correction=correction,
        missing=missing,
        context=context,
        subset=subset,
    ).fit()
    if res._study.dropped:  # a bare table has no notes to say so
        warn(f"{res._study.dropped} To go without this warning, drop those rows first.")
    with reworded(_for_permanova):
        tests = res.permutation_test(
            typ=typ,
            permutations=permutations,
            strata=strata,
            clusters=clusters,
            series=series,
            equal_var=equal_var,
            seed=seed,
        )
    null = tests.attrs["null"]
    tests = tests.droplevel("cols")
    table = res.anova(typ).droplevel("cols").rename(columns={"proportion": "rsquared"})
    table = table[["df", "sum_sq", "rsquared"]].rename_axis("term")
    for name in tests.columns.intersection(["F", "PR(>F)", "error"]):
        table[name] = tests[name].reindex(table.index, fill_value="" if name == "error" else np.nan)
    untested = tests[tests["PR(>F)"].isna()]
    for reason, terms in untested.groupby("scheme").groups.items():
        warn(f"For {listing(terms)} there is {reason}.")
    table.attrs["null"] = NullDistributions({term: null[f"{term} x Total"] for term in tests.index})
    return table


def _for_permanova(message: str) -> str:
    """It returns a bare table, which has none of a fit's methods."""
    message = message.replace("permutation_test(equal_var=False)", "equal_var=False")
    message = message.replace("use components(", "fit dbrda() and use its components(")
    return message.replace("see dispersion_test()", "see the dispersion_test() of a dbrda() fit")
