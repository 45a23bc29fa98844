"""What to write on a growth curve model, and on its hypotheses, for other libraries' names."""

from __future__ import annotations

# A member of Components for each habit. They belong to a part, and so to a hypothesis.
_OF_COMPONENTS = {
    "components": "",
    "loadings": ".loadings",
    "scores": ".scores",
    "row_coordinates": ".scores",
    "eigenvalues": ".eigenvalues",
    "explained_variance": ".eigenvalues",
    "explained_variance_ratio": ".proportion",
}
_CRITERIA = ("aic", "bic", "llf", "compare_lr_test", "compare_f_test", "compare")
_TESTS = ("t_test", "f_test", "wald_test")

OF_RESULTS = {
    **{
        habit: "Components belong to the effect of a term. With the term's name, use "
        f"hypothesis(term).part('e').components(){member}."
        for habit, member in _OF_COMPONENTS.items()
    },
    **dict.fromkeys(
        (*_TESTS, "wald_test_terms", "mv_test", "anova", "fvalue", "f_pvalue"),
        "Use hypothesis(term).mv_test(), with the name of a term or a matrix of contrasts. For "
        "single coefficients, use tvalues and pvalues.",
    ),
    **dict.fromkeys(
        _CRITERIA,
        "To compare nested models, fit the larger and test what it adds: use "
        "hypothesis(term).mv_test() for a predictor, or hypothesis(cols=curve_term).mv_test() for "
        "a term right of the bar.",
    ),
    **dict.fromkeys(
        ("rsquared", "rsquared_adj", "score"),
        "Use goodness_of_fit(), which tests whether the means follow the curve.",
    ),
    **dict.fromkeys(("coef", "coefficients", "intercept", "fe_params"), "Use params."),
    **dict.fromkeys(("se", "stderr", "std_errors"), "Use bse."),
    "confint": "Use conf_int().",
    "vcov": "Use cov_params().",
    **dict.fromkeys(("fitted", "fitted_values"), "Use fittedvalues."),
    "residuals": "Use resid.",
    "get_prediction": "Use predict(), or for means with intervals means(term), with a factor.",
}

OF_HYPOTHESIS = {
    **{
        habit: f"Use part('e').components(){member}. Part e is what the hypothesis denies."
        for habit, member in _OF_COMPONENTS.items()
    },
    **dict.fromkeys(
        (*_TESTS, "pvalue", "pvalues", "fvalue", "tvalue", "statistic", "df_num", "df_denom"),
        "Use mv_test(), which has each statistic with its F, df and p.",
    ),
    **dict.fromkeys(_CRITERIA, "Use rank_test(). Its first line is the likelihood-ratio test."),
    **dict.fromkeys(
        ("bse", "tvalues", "conf_int", "cov_params", "effect", "sd"),
        "The fit has the estimates with their errors: see its params, bse and conf_int().",
    ),
}
