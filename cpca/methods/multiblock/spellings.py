"""What to write in place of the names that statsmodels, scikit-learn, R and vegan use.

A name that differs from ours only by scikit-learn's last underscore needs no entry.
"""

from __future__ import annotations

from cpca.report.spellings import spelled

_ERRORS = "bse se std_errors stderr cov_params vcov"
_INTERVALS = "conf_int confint"
_TESTS = "pvalues pvalue p_values tvalues t_test f_test wald_test fvalue f_pvalue anova permutest"
_LIKELIHOOD = "aic bic llf AIC BIC logLik"
_SHARES = "explained_variance_ratio explained_variance explvar"
_EIGENVALUES = "eigenvalues eigenvals eig singular_values"
_COEFFICIENTS = "params coef coefficients coefs"
_PREDICTIONS = "predict fittedvalues fitted resid residuals get_prediction"
_TO_PREDICT = "To predict y, fit pls(formula, data, method='regression')."


def _resampled(table: str) -> dict[str, str]:
    """For the methods that have a bootstrap, of which `table` is the main one."""
    return {
        _ERRORS: f"Standard errors come from the bootstrap: res.bootstrap()['{table}'].se.",
        _INTERVALS: f"Intervals come from the bootstrap: res.bootstrap()['{table}'].conf_int().",
        _TESTS: "The tests are by permutation: res.permutation_test().",
        _LIKELIHOOD: "This method has no likelihood. Test it with res.permutation_test().",
        "biplot ordiplot": "Use res.plot().",
        "fit_transform": "It is fitted already. Use res.transform(new) to score any rows.",
    }


_OF_PAIRS = _resampled("x_weights") | {
    "loadings components structure": "Each block has its own: res.x_loadings and res.y_loadings.",
    "scores variates": "Each block has its own: res.x_scores and res.y_scores.",
    "weights loading_weights": "Each block has its own: res.x_weights and res.y_weights.",
    "cor corr": "Use res.correlations.",
    "n_components ncomp": "Use res.correlations.size.",
}

OF_CANCORR = spelled(_OF_PAIRS) | spelled(
    {
        "cancorr cancor": "Use res.correlations.",
        "x_cancoef y_cancoef xcoef ycoef": (
            "Use res.x_weights and res.y_weights. They give variates of variance 1, so they are "
            "sqrt(nobs - 1) times those of statsmodels' CanCorr and R's cancor()."
        ),
        f"{_COEFFICIENTS} x_rotations y_rotations": (
            "The canonical coefficients are res.x_weights and res.y_weights."
        ),
        f"{_TESTS} corr_test df_model df_resid": (
            "res.wilks_test() tests each correlation, and res.mv_test() all together. Both need "
            "independent rows; res.permutation_test() also allows for Error()."
        ),
        _LIKELIHOOD: "Choose the number of pairs by res.wilks_test() or res.permutation_test().",
        f"{_SHARES} {_EIGENVALUES} score rsquared": (
            "res.correlations says how closely each pair agrees, and res.redundancy what share "
            "of each block's variance the other block explains."
        ),
        _PREDICTIONS: f"res.transform(new) gives the variates of new rows. {_TO_PREDICT}",
    }
)

OF_PLS = spelled(_OF_PAIRS) | spelled(
    {
        "coef coefficients coefs": (
            "Use res.params, which has a row for each x. scikit-learn's coef_ is its transpose."
        ),
        "intercept": "res.params holds only the slopes. res.predict(new) includes the intercept.",
        "saliences": "Use res.x_weights and res.y_weights.",
        "x_rotations y_rotations": "res.transform(new) gives the x scores of any rows.",
        "score rsquared R2 RMSEP MSEP": (
            "res.cross_validate() gives q2, the R-squared of rows that were held out. "
            "res.summary() prints the % of y that each component explains in the fitted rows."
        ),
        _SHARES: (
            "res.summary() prints the % of each block's variance that a component explains. "
            "res.proportion is its share of the squared covariances between the blocks."
        ),
        _EIGENVALUES: "Use res.covariances.",
        _LIKELIHOOD: "PLS has no likelihood. Choose the components by res.cross_validate().",
        "fitted": "Use res.fittedvalues.",
        "residuals": "Use res.resid.",
        "get_prediction": "Use res.predict(new).",
    }
)

_OF_SEVERAL = {
    "x_loadings y_loadings components outer_loadings": "res.loadings holds those of every block.",
    "x_weights y_weights outer_weights": "res.weights holds those of every block.",
    _PREDICTIONS: f"res.transform(new) gives the scores of new rows. {_TO_PREDICT}",
}

OF_GCCA = spelled(_resampled("loadings") | _OF_SEVERAL) | spelled(
    {
        _COEFFICIENTS: "Use res.weights.",
        "x_scores y_scores variates": (
            "res.scores holds the common components, and res.block_scores each block's version."
        ),
        f"{_SHARES} score correlations cancorr eigenvals eig": (
            "res.rsquared is the share of each component's variance that a block explains, and "
            "res.eigenvalues is its mean over the blocks."
        ),
        "corr_test wilks_test mv_test": "Use res.permutation_test().",
        "n_components ncomp": "Use res.eigenvalues.size.",
    }
)

OF_PATHS = spelled(_resampled("params") | _OF_SEVERAL) | spelled(
    {
        "coef coefficients coefs path_coefs path_coefficients inner_model": "Use res.params.",
        "outer_model": "Use res.weights and res.loadings.",
        "x_scores y_scores block_scores": "res.scores holds those of every block.",
        f"{_SHARES} score R2": "res.rsquared is the share of a block's scores that paths explain.",
    }
)

_UNIDENTIFIED = "The parameters are not identified, so they have no standard errors or intervals."

OF_LATENT = spelled(
    {
        "loadings x_loadings y_loadings components weights x_weights y_weights coef coefficients": (
            "Use res.params.x_loadings and res.params.y_loadings. They are one of many sets of "
            "loadings that fit equally well."
        ),
        f"scores x_scores y_scores transform {_PREDICTIONS}": (
            "The latent variables are not identified, so rows have no scores. For scores or "
            "predictions, fit cancorr(formula, data) or pls(formula, data)."
        ),
        f"{_ERRORS} {_INTERVALS} bootstrap": f"{_UNIDENTIFIED} res.rank_test() tests the rank.",
        f"{_TESTS} {_LIKELIHOOD} corr_test wilks_test permutation_test": (
            "res.rank_test() gives the likelihood-ratio test of each rank."
        ),
        f"{_SHARES} {_EIGENVALUES} score rsquared cancorr": (
            "res.correlations says how closely the two blocks agree on each dimension."
        ),
        "get_covariance covariance": "Use res.cov.",
        "noise_variance uniqueness": "Use res.params.x_error and res.params.y_error.",
    }
)
