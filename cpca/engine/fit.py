"""The outline of a fit.

analysis = fit(problem)                        the external analysis
part = project(analysis, rows, cols)           one part of Z, such as P_G Z P_H'
components = internal_analysis(part, count)    its generalised SVD
"""

from __future__ import annotations

from dataclasses import replace

from cpca.engine.external import ExternalAnalysis
from cpca.engine.metrics import column_metric
from cpca.engine.outer_loop import iterate
from cpca.engine.own_rows import analyse_own_rows, own_fits
from cpca.engine.problem import Problem
from cpca.engine.serial_correlation import with_estimated_rho


def fit(problem: Problem) -> ExternalAnalysis:
    """One analysis, or for imputed, robust and monotone fits as many as they need."""
    posed = problem
    problem = with_estimated_rho(problem)
    if problem.has_gaps:
        analysis = analyse_own_rows(problem, own_fits(problem), analyse)
    elif problem.iteration is None:
        analysis = analyse(problem)
    else:
        analysis = iterate(problem.with_errors(()), analyse, problem.G.errors)
        analysis = analysis.with_errors(problem.G.errors)
    return analysis if problem is posed else replace(analysis, posed=posed)


def analyse(problem: Problem) -> ExternalAnalysis:
    data = problem.preprocess()  # Z scaled, and K (T&H, section 2.1)
    L = column_metric(problem.with_errors(()), data)  # section 2.3
    return ExternalAnalysis.of(problem, data, L)  # section 3.1
