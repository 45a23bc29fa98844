"""Constrained principal component analysis: the patterns that predictors explain in many responses.

Start with `cpca()`, which takes a formula and a DataFrame, as statsmodels does:

    >>> from cpca import cpca, datasets
    >>> res = cpca("pho + nit + oxy ~ dfs + alt", data=datasets.load("doubs"), scale=True).fit()
    >>> summary = res.summary()  # print it, to see how much each predictor explains
    >>> loadings = res.components(2).loadings  # the main patterns in what they explain

`help(cpca.cpca)` describes the formula, and `help(cpca.Results)` what a fit offers. The manual
begins with a tutorial. Other kinds of data have functions of their own, with the same formulas:

    ca, mca                         tables of counts; categorical answers
    dbrda, permanova                distances between samples
    gmanova                         growth curves
    preference                      pair comparisons and rankings
    cancorr, pls, gcca, pls_path    two or more blocks of variables
    latent, dcdd                    latent variables; a design for each dimension

`read_table()` reads files, and `datasets` has examples. The public interface is what `__all__`
lists, and the scikit-learn estimators `ConstrainedPCA` and `ReducedRankRegression`.
"""

from typing import TYPE_CHECKING

from cpca import datasets, plots
from cpca.errors import CPCAError, CPCAWarning, require
from cpca.formula.designs.constraints import equal, null
from cpca.formula.designs.fir import fir
from cpca.formula.designs.mem import mem
from cpca.formula.designs.pairs import pairs, successive
from cpca.formula.designs.trend import trend
from cpca.formula.expressions.within_groups import scale
from cpca.formula.responses.transforms import (
    chord,
    clr,
    dominance,
    hellinger,
    relative,
    thresholds,
    wisconsin,
)
from cpca.formula.tables.weights import serial
from cpca.io.reader import read_table
from cpca.methods.available.results import AvailableResults
from cpca.methods.constrained_pca import cpca
from cpca.methods.correspondence.ca import CAComponents, CAModel, CAResults, ca
from cpca.methods.correspondence.mca import MCAComponents, MCAModel, MCAResults, mca
from cpca.methods.dimensions.dcdd import DCDDModel, DCDDResults, dcdd
from cpca.methods.distance.dbrda import DBRDAModel, DBRDAResults, dbrda, permanova
from cpca.methods.growth.gmanova import GMANOVAModel, GMANOVAResults, gmanova
from cpca.methods.growth.hypothesis import Hypothesis
from cpca.methods.mixed.components import MixedComponents
from cpca.methods.mixed.results import MixedResults
from cpca.methods.multiblock.cancorr import CanCorrModel, CanCorrResults, cancorr
from cpca.methods.multiblock.gcca import GCCAModel, GCCAResults, gcca
from cpca.methods.multiblock.latent import LatentModel, LatentParameters, LatentResults, latent
from cpca.methods.multiblock.pls import PLSModel, PLSResults, pls
from cpca.methods.multiblock.pls_path import PathModel, PathResults, pls_path
from cpca.methods.preferences.preference import PreferenceModel, PreferenceResults, preference
from cpca.methods.ridge.components import RidgeComponents
from cpca.methods.ridge.results import RidgeResults
from cpca.report.summary import Summary
from cpca.results.bootstrap import Bootstrap
from cpca.results.components import Components
from cpca.results.model import Model
from cpca.results.part import Part
from cpca.results.prediction import Prediction
from cpca.results.regression import Regression
from cpca.results.results import Results

__version__ = "0.3.0"

__all__ = [
    "Bootstrap",
    "CAComponents",
    "CAModel",
    "CAResults",
    "CPCAError",
    "CPCAWarning",
    "CanCorrModel",
    "CanCorrResults",
    "Components",
    "DBRDAModel",
    "DBRDAResults",
    "DCDDModel",
    "DCDDResults",
    "GCCAModel",
    "GCCAResults",
    "GMANOVAModel",
    "GMANOVAResults",
    "Hypothesis",
    "LatentModel",
    "LatentParameters",
    "LatentResults",
    "MCAComponents",
    "MCAModel",
    "MCAResults",
    "AvailableResults",
    "RidgeComponents",
    "RidgeResults",
    "MixedComponents",
    "MixedResults",
    "Model",
    "PLSModel",
    "PLSResults",
    "Part",
    "PathModel",
    "PathResults",
    "Prediction",
    "PreferenceModel",
    "PreferenceResults",
    "Regression",
    "Results",
    "Summary",
    "ca",
    "cancorr",
    "chord",
    "clr",
    "cpca",
    "datasets",
    "dbrda",
    "dcdd",
    "dominance",
    "equal",
    "fir",
    "gcca",
    "gmanova",
    "hellinger",
    "latent",
    "mca",
    "mem",
    "null",
    "pairs",
    "permanova",
    "plots",
    "pls",
    "pls_path",
    "preference",
    "read_table",
    "relative",
    "scale",
    "serial",
    "successive",
    "thresholds",
    "trend",
    "wisconsin",
]

# These are public too. They stay out of __all__, so that `import *` works without scikit-learn.
_ESTIMATORS = ("ConstrainedPCA", "ReducedRankRegression")

if TYPE_CHECKING:
    from cpca.methods.estimators import ConstrainedPCA as ConstrainedPCA
    from cpca.methods.estimators import ReducedRankRegression as ReducedRankRegression
else:

    def __getattr__(name: str) -> type:
        if name not in _ESTIMATORS:
            raise AttributeError(f"module 'cpca' has no attribute {name!r}")
        if not hasattr(require("sklearn.utils", "sklearn"), "Tags"):
            raise CPCAError(
                "This needs scikit-learn 1.6. Run: python -m pip install -U scikit-learn"
            )
        from cpca.methods import estimators

        return getattr(estimators, name)
