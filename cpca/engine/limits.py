"""What a fit cannot offer, and why: one table.

An analysis has traits, and a trait rules out some offers. Errors, the notes of a summary and the
`scheme` column of a permutation test all take their reasons from here.
"""

from __future__ import annotations

from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from cpca.engine.design import Design
from cpca.errors import NotFitted
from cpca.linalg.metrics import Metric


class Offer(Enum):
    PARTITION = auto()  # anova(), and all that needs parts that add up
    F_RATIO = auto()
    P_VALUE = auto()  # of the F ratio, from its distribution
    ADJUSTED_RSQUARED = auto()
    ADJUSTED_LOADINGS = auto()
    STANDARD_ERRORS = auto()  # of the coefficients and the predictions
    COMPARISON = auto()  # of two fits
    MULTIVARIATE_TEST = auto()
    PERMUTATION = auto()  # at all
    PERMUTING_A_SIDE = auto()  # a refusal here costs only that side's lines their p
    MOVING_UNITS = auto()  # the permutation of Error() strata, and equal_var=False
    DISPERSION = auto()
    PAIRS = auto()  # tests on some of the rows
    FOURTH_CORNER = auto()
    FITTED_VARIABLES = auto()  # envfit()
    BOOTSTRAP = auto()  # and split halves
    SPLIT_HALF = auto()
    CROSS_VALIDATION = auto()
    INFLUENCE = auto()
    TERM_BY_TERM = auto()  # what needs the design as columns: vif() and rao()
    ITERATION = auto()
    REWEIGHTING = auto()  # robust and monotone fits, which weigh row by row
    ROWS_IN_MEMORY = auto()  # any table with a line for each row that is not lazy
    PREDICTION = auto()
    NEW_ROWS = auto()
    RESPONSES = auto()  # what is said of each response, or of the data as a matrix
    ROTATION = auto()
    REDUCED_RANK = auto()  # fitted values from components
    COMPONENT_INFLUENCE = auto()
    GOODNESS = auto()
    FLIPPING_CELLS = auto()  # the test of unconstrained components


class Trait(Enum):
    DASK = auto()
    TALL_DASK = auto()
    RESCALED_DASK = auto()  # wide, and a sample would weigh the columns anew
    SPARSE = auto()
    COUNTS = auto()
    ITERATED = auto()
    GAPS = auto()  # the data were completed so that each response keeps its own fit
    ESTIMATED_METRIC = auto()
    ESTIMATED_METRIC_AND_H = auto()
    OWN_DESIGNS = auto()
    ITEMS = auto()
    CODED_RESPONSES = auto()
    TIED_RESPONSES = auto()
    UNEVEN_CHANCE = auto()  # a table in which permuted predictors have no simple mean R²
    DISTANCES = auto()
    NO_RESPONSES = auto()
    # Of a side, which is the rows unless the columns are being permuted:
    CONSTRAINED = auto()
    SATURATED = auto()
    FULL_METRIC = auto()
    SERIAL_METRIC = auto()
    NO_DESIGN = auto()
    CATEGORIES = auto()
    DASK_COLUMNS = auto()
    # Of a part:
    WIDER_THAN_ERROR = auto()
    UNNAMED = auto()
    DERIVED = auto()


class Limit(NamedTuple):
    trait: Trait
    rules_out: set[Offer]
    reason: str  # {side} stands for "rows" or "cols"
    remedy: str = ""


_ROW_BY_ROW = {
    Offer.BOOTSTRAP,
    Offer.CROSS_VALIDATION,
    Offer.INFLUENCE,
    Offer.COMPONENT_INFLUENCE,
    Offer.REWEIGHTING,
    Offer.MOVING_UNITS,
    Offer.DISPERSION,
    Offer.PAIRS,
    Offer.FOURTH_CORNER,
    Offer.FITTED_VARIABLES,
}
_COMPUTE = "Call .compute() on the data, or on a sample of it, and fit that."
_PARAMETRIC = {Offer.F_RATIO, Offer.MULTIVARIATE_TEST}

# Where several limits apply, the first gives the reason.
LIMITS = (
    Limit(
        Trait.OWN_DESIGNS,
        {Offer.PARTITION, Offer.FITTED_VARIABLES},
        "with row_designs the items have no common partition or test",
        "Use part() and components().",
    ),
    Limit(
        Trait.DASK,
        _ROW_BY_ROW - {Offer.BOOTSTRAP, Offer.CROSS_VALIDATION, Offer.MOVING_UNITS}
        | {Offer.ITERATION, Offer.ROWS_IN_MEMORY, Offer.SPLIT_HALF, Offer.FLIPPING_CELLS}
        | {Offer.STANDARD_ERRORS, Offer.COMPARISON, Offer.ADJUSTED_LOADINGS},
        "on Dask input it would load all the data",
        _COMPUTE,
    ),
    Limit(
        Trait.TALL_DASK,
        {Offer.PERMUTATION, Offer.MOVING_UNITS},
        "on tall Dask input each permutation would move rows between all the partitions",
        _COMPUTE,
    ),
    Limit(
        Trait.RESCALED_DASK,
        {Offer.BOOTSTRAP, Offer.CROSS_VALIDATION},
        "wide Dask input is resampled through its rows' cross-products, which do not suffice with "
        "scale=, counts, an estimated metric or constraints on the columns",
        "To hold the scales fixed, write scale(Z, by=...) in the formula. Or call .compute().",
    ),
    Limit(
        Trait.DASK_COLUMNS, {Offer.PERMUTING_A_SIDE}, "the columns of Dask input cannot be moved"
    ),
    Limit(
        Trait.DISTANCES,
        {Offer.BOOTSTRAP},
        "distances do not follow a row that is drawn twice",
        "Use cpca() on transformed responses, such as hellinger().",
    ),
    Limit(
        Trait.DISTANCES,
        {Offer.RESPONSES, Offer.REDUCED_RANK, Offer.COMPONENT_INFLUENCE, Offer.FLIPPING_CELLS}
        | {Offer.ADJUSTED_LOADINGS},
        "distances do not split by response",
        "Use cpca() on transformed responses, such as hellinger().",
    ),
    Limit(Trait.DISTANCES, {Offer.P_VALUE}, "the data are distances", "Use permutation_test()."),
    Limit(Trait.NO_RESPONSES, {Offer.ROTATION}, "ready-made distances have no loadings"),
    Limit(Trait.SPARSE, {Offer.ITERATION}, "it needs dense responses", "Pass a dense array."),
    Limit(
        Trait.ITERATED,
        _PARAMETRIC
        | {Offer.PERMUTATION, Offer.DISPERSION, Offer.CROSS_VALIDATION, Offer.ADJUSTED_RSQUARED}
        | {Offer.STANDARD_ERRORS, Offer.COMPARISON},
        "imputation, robust weighting or monotone scaling used the fit itself, which would "
        "flatter any test",
        "Use components().bootstrap().",
    ),
    Limit(
        Trait.ITERATED,
        {Offer.COMPONENT_INFLUENCE},
        "each row also moves the imputed cells, robust weights or monotone scaling",
        "To hold those fixed, analyse this fit's responses.",
    ),
    Limit(
        Trait.GAPS,
        _PARAMETRIC
        | {Offer.PERMUTATION, Offer.ADJUSTED_RSQUARED, Offer.COMPONENT_INFLUENCE, Offer.GOODNESS},
        "each response was fitted on rows of its own",
        "Fit with missing='drop'.",
    ),
    Limit(
        Trait.CONSTRAINED,
        {Offer.FOURTH_CORNER},
        "equal() or null() ties the {side} together",
        "Fit with ordinary terms on both sides of the bar.",
    ),
    Limit(
        Trait.CONSTRAINED,
        _ROW_BY_ROW
        | {Offer.PERMUTING_A_SIDE, Offer.MULTIVARIATE_TEST, Offer.TERM_BY_TERM, Offer.NEW_ROWS}
        | {Offer.STANDARD_ERRORS, Offer.COMPARISON, Offer.ADJUSTED_LOADINGS},
        "equal() or null() ties the {side} together",
        "It needs independent rows, and ordinary terms in the row design.",
    ),
    Limit(
        Trait.SATURATED,
        _PARAMETRIC | {Offer.PERMUTING_A_SIDE},
        "the fit is saturated, with no residual df on the {side}",
        "Use fewer terms.",
    ),
    Limit(
        Trait.FULL_METRIC,
        _ROW_BY_ROW | {Offer.PERMUTING_A_SIDE},
        "a full metric makes the {side} unexchangeable",
        "It needs independent rows, and so a row_metric that is diagonal.",
    ),
    Limit(
        Trait.SERIAL_METRIC,
        _ROW_BY_ROW,
        "a serial metric ties each row to the last",
        "It needs independent rows, and so a row_metric that is diagonal.",
    ),
    Limit(
        Trait.COUNTS,
        {Offer.P_VALUE},
        "the data are counts",
        "Use permutation_test().",
    ),
    Limit(
        Trait.ESTIMATED_METRIC,
        {Offer.P_VALUE, Offer.MOVING_UNITS, Offer.PAIRS},
        "the column metric was estimated from the residuals",
        "Use mv_test().",
    ),
    Limit(
        Trait.ESTIMATED_METRIC,
        {Offer.ITERATION},
        "col_metric='residual' makes all residual components equal, so there is nothing to fit",
        "Fit without it first, and then analyse that fit's responses or robust_weights.",
    ),
    Limit(
        Trait.ESTIMATED_METRIC_AND_H,
        {Offer.PERMUTING_A_SIDE},
        "the metric was estimated from the residuals; use mv_test()",
    ),
    Limit(
        Trait.ESTIMATED_METRIC_AND_H,
        {Offer.STANDARD_ERRORS},
        "the metric was estimated from the residuals, which adds to the coefficients' errors",
        "Use gmanova(), which allows for that.",
    ),
    Limit(
        Trait.WIDER_THAN_ERROR,
        {Offer.P_VALUE},
        "the responses outnumber the error's df",
        "Use permutation_test().",
    ),
    Limit(
        Trait.CATEGORIES,
        {Offer.PERMUTING_A_SIDE},
        "the categories of items are no sample, and cannot change places",
    ),
    Limit(
        Trait.UNEVEN_CHANCE,
        {Offer.ADJUSTED_RSQUARED},
        "it is known only for a table in memory that has no column design",
    ),
    Limit(
        Trait.NO_DESIGN, {Offer.PREDICTION, Offer.STANDARD_ERRORS}, "the model has no row design"
    ),
    Limit(
        Trait.DERIVED,
        {Offer.NEW_ROWS, Offer.BOOTSTRAP, Offer.REDUCED_RANK, Offer.COMPONENT_INFLUENCE}
        | {Offer.ADJUSTED_LOADINGS},
        "this part was derived from the data as a whole",
    ),
    Limit(
        Trait.UNNAMED,
        {Offer.BOOTSTRAP, Offer.COMPONENT_INFLUENCE},
        "this part is no term of the designs",
    ),
    Limit(
        Trait.ITEMS,
        {Offer.REDUCED_RANK, Offer.COMPONENT_INFLUENCE, Offer.ADJUSTED_LOADINGS},
        "the subsets of an MCA have metrics of their own",
    ),
    Limit(
        Trait.ITEMS,
        {Offer.GOODNESS},
        "the subsets of an MCA have metrics of their own",
        "Use col_cos2 or row_cos2.",
    ),
    Limit(
        Trait.CODED_RESPONSES,
        {Offer.FLIPPING_CELLS},
        "the categories of one C() response are correlated whatever the data",
        "Use mca(), or cross_validate().",
    ),
    Limit(
        Trait.TIED_RESPONSES,
        {Offer.FLIPPING_CELLS},
        "a column metric that is not diagonal mixes the responses",
        "Use cross_validate().",
    ),
)


def limit_on(offer: Offer, traits: Collection[Trait], side: str = "rows") -> Limit | None:
    """Why this is not offered, or None if it is."""
    for limit in LIMITS:
        if offer in limit.rules_out and limit.trait in traits:
            return limit._replace(reason=limit.reason.format(side=side))
    return None


def check_offered(offer: Offer, traits: Collection[Trait], what: str) -> None:
    """Refuse, unless this is offered. `what` is the user's name for it."""
    limit = limit_on(offer, traits)
    if limit is not None:
        raise NotFitted(f"{what} is not offered here: {limit.reason}. {limit.remedy}".strip())


def side_traits(design: Design, metric: Metric) -> set[Trait]:
    """Those that are known before the fit."""
    holds = {
        Trait.CONSTRAINED: design.constraints is not None,
        Trait.NO_DESIGN: design.bare,
        Trait.FULL_METRIC: metric.kind == "full",
        Trait.SERIAL_METRIC: metric.kind == "serial",
    }
    return {trait for trait, true in holds.items() if true}
