"""Constrained principal component analysis.

The public interface is what `__all__` lists. Every other module is private.
"""

from cpca import datasets, plots
from cpca.components import Components, Regression
from cpca.errors import CPCAError, CPCAWarning
from cpca.formula.designs.constraints import equal, null
from cpca.formula.designs.pairs import pairs, successive
from cpca.formula.designs.trend import trend
from cpca.formula.responses.transforms import chord, clr, dominance, hellinger, thresholds
from cpca.formula.tables.weights import serial
from cpca.io.reader import read_table
from cpca.methods.ca import CAComponents, CAModel, CAResults, ca
from cpca.methods.cancorr import CanCorrModel, CanCorrResults, cancorr
from cpca.methods.gmanova import GMANOVAModel, GMANOVAResults, gmanova
from cpca.methods.growth_hypothesis import Hypothesis
from cpca.methods.latent import LatentModel, LatentParameters, LatentResults, latent
from cpca.methods.mca import MCAComponents, MCAModel, MCAResults, mca
from cpca.methods.pls import PLSModel, PLSResults, pls
from cpca.methods.pls_path import PathModel, PathResults, pls_path
from cpca.methods.preference import PreferenceModel, PreferenceResults, preference
from cpca.model import Model, cpca
from cpca.part import Part
from cpca.report.summary import Summary
from cpca.results import Results
from cpca.uncertainty import Bootstrap

__version__ = "0.1.0"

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
    "GMANOVAModel",
    "GMANOVAResults",
    "Hypothesis",
    "LatentModel",
    "LatentParameters",
    "LatentResults",
    "MCAComponents",
    "MCAModel",
    "MCAResults",
    "Model",
    "PLSModel",
    "PLSResults",
    "Part",
    "PathModel",
    "PathResults",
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
    "dominance",
    "equal",
    "gmanova",
    "hellinger",
    "latent",
    "mca",
    "null",
    "pairs",
    "plots",
    "pls",
    "pls_path",
    "preference",
    "read_table",
    "serial",
    "successive",
    "thresholds",
    "trend",
]
