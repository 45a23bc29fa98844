"""What to write in place of the names that statsmodels, scikit-learn, R and vegan use.

A name that differs from ours only by scikit-learn's last underscore needs no entry.
"""

from __future__ import annotations

from cpca.report.spellings import spelled

# For each habit, the member of Components that answers it.
_ON_COMPONENTS = spelled(
    {
        "loadings rotation species_scores coeff factor_loadings get_loadings": "loadings",
        "scores site_scores factors factor_scores row_coordinates x_scores embedding": "scores",
        "eigenvalues eigenvals eig explained_variance sdev": "eigenvalues",
        "explained_variance_ratio proportion_explained variance_explained": "proportion",
        "percentage_of_variance explained_inertia proportion": "proportion",
        "singular_values": "singular_values",
        "eigenvecs eigenvectors v": "v",
        "u": "u",
        "wa_scores": "wa_scores",
        "column_coordinates x_loadings": "loadings",
        "biplot_scores g_loadings intersetcor inter_set_cor": "g_loadings",
        "transform fit_transform project": "transform(new)",
        "inverse_transform projection": "fittedvalues",
        "rotate varimax promax": "rotate('varimax')",
        "bootstrap": "bootstrap()",
        "split_half": "split_half()",
        "envfit": "envfit('x + y')",
        "goodness communalities communality": "goodness()",
        "biplot ordiplot triplot plot_biplot plot_loadings": "plot()",
    }
)
_LIKELIHOOD = (
    "These fits have no likelihood. To choose between two models, use larger.compare(smaller) "
    "or forward_select()."
)
_ROBUST = "For tests that allow unequal spread, use permutation_test(equal_var=False)."

OF_PARTITIONS = {
    habit: f"It belongs to the components: use res.components(2).{member}."
    for habit, member in _ON_COMPONENTS.items()
} | spelled(
    {
        "components_": "Use res.components(2).v.T, or res.components(2).loadings.",
        "n_components ncomp rank": "Use len(res.components()).",
        "screeplot scree plot_scree scree_plot": "Use res.plot('scree').",
        "aic bic llf llnull AIC BIC logLik extractAIC deviance info_criteria hqic": _LIKELIHOOD,
        "compare_f_test compare_lr_test compare_lm_test lrtest": "Use larger.compare(smaller).",
        "anova_lm anova_table aov table wald_test_terms drop1": (
            "Use res.anova(). Its typ= is 1, 2 or 3."
        ),
        "fvalue f_pvalue F pvalue p_value statistic": (
            "res.anova() tests each term. For all the terms together, use "
            "res.permutation_test('model'), or res.compare(smaller) with a fit of '~ 1'."
        ),
        "permutest adonis adonis2 permanova anova_cca permute test": "Use res.permutation_test().",
        "pairwise pairwise_adonis posthoc post_hoc tukey tukeyhsd t_test_pairwise pairs": (
            "res.pairwise_test('group') tests each pair of levels over all the responses."
        ),
        "betadisper permdisp levene": "Use res.dispersion_test('group').",
        "varpart variance_partition": "Use res.commonality().",
        "ordistep ordiR2step step stepwise": "Use res.forward_select().",
        "vif_cca variance_inflation_factor condition_number": "Use res.vif().",
        "score r2 R2 r_squared r2_score": "Use res.rsquared.",
        "RsquareAdj adj_rsquared r2_adj": "Use res.rsquared_adj.",
        "ssr rss sse": "Use res.part('Residual').ss.",
        "ess": "Use res.part().ss.",
        "centered_tss uncentered_tss tss tot_chi inertia total_inertia": "Use res.total_ss.",
        "scale mse_resid mse_model mse_total sigma noise_variance": (
            "The mean squares are in res.anova()['mean_sq']."
        ),
        "exog design_matrix model_matrix dmatrix X design": "Use res.G, and res.H for the columns.",
        "exog_names xnames feature_names_in n_features_in": "Use res.G.columns.",
        "endog_names ynames": "Use res.H.index.",
        "formula": "Use res.model.formula.",
        "n n_samples n_obs": "Use res.nobs.",
        "parts partition": "res.part(label) gives one part, and res.anova() lists them.",
        "get_influence outlier_test cooks_distance hatvalues leverage": "Use res.influence().",
        "cross_val_score cv": "Use res.cross_validate().",
        "get_robustcov_results HC0_se HC1_se HC2_se HC3_se cov_HC3 cov_type": _ROBUST,
        "params coef coefficients bse tvalues pvalues conf_int cov_params t_test f_test": (
            "This method has no coefficients with standard errors. Use res.permutation_test() for "
            "tests, and res.components(2).g_weights for the predictors' weights."
        ),
        "df_model df_resid": "Each line's df are in res.anova().",
        "planned_contrasts effect_table means contrasts emmeans": (
            "Only cpca() has it. Use res.anova(split=True), or res.components(2).means('group')."
        ),
    }
)

OF_RESULTS = spelled(
    {
        "coef coefs coefficients beta betas M estimates fe_params": (
            "Use res.params, which has a row for each predictor. scikit-learn's coef_ is its "
            "transpose."
        ),
        "intercept": "Use res.params.loc['Intercept'].",
        "se std_err stderr std_errors standard_errors": "Use res.bse.",
        "confint ci": "Use res.conf_int().",
        "vcov normalized_cov_params": "Use res.cov_params().",
        "t_test f_test wald_test contrast hypothesis linear_hypothesis": (
            "res.pvalues tests each coefficient, and res.planned_contrasts() each contrast of the "
            "responses. For any other hypothesis, fit the model that it leaves, such as one with "
            "two groups merged, and use res.compare(smaller). res.contrasts('group') compares the "
            "groups' means, averaged over the responses if there is a bar."
        ),
        "pairwise posthoc post_hoc tukey tukeyhsd t_test_pairwise pairs": (
            "res.contrasts('group', adjust='tukey') compares the levels' means, and "
            "res.pairwise_test('group') tests each pair over all the responses."
        ),
        "emmeans marginal_means lsmeans get_margeff group_means": "Use res.means('group').",
        "mean": "Use res.responses.mean(), or res.means('group').",
        "fitted fitted_values yhat": "Use res.fittedvalues.",
        "residuals wresid E": "Use res.resid.",
        "resid_pearson resid_studentized": "Use res.resid, and res.influence() for outliers.",
        "endog Z Y data": "Use res.responses.",
        "manova wilks pillai": "Use res.mv_test().",
        "eta_squared eta_sq effect_size effect_sizes sphericity mauchly epsilon": (
            "Effect sizes and sphericity are in res.effect_table()."
        ),
        "random_effects cov_re": (
            "With Error(subject), res.anova() has the units' mean squares. With (1 | subject), the "
            "results have random_effects and variance_components."
        ),
    }
)

OF_COMPONENTS = {habit: f"Use {member}." for habit, member in _ON_COMPONENTS.items()} | spelled(
    {
        "components": "Use loadings. scikit-learn's components_ is v.T.",
        "n_components ncomp": "Use len(components).",
        "screeplot scree plot_scree": "Use plot('scree').",
        "cumulative cumulative_variance": "Use proportion.cumsum().",
        "coef weights": "g_weights has the predictors' weights, and params the coefficients.",
        "bse conf_int se": "Errors come from the bootstrap: bootstrap()['loadings'].conf_int().",
        "pvalues anova permutation_test": "Use the fit's res.permutation_test('component').",
    }
)

OF_PARTS = {
    habit: f"It belongs to the components: use part.components(2).{member}."
    for habit, member in _ON_COMPONENTS.items()
} | spelled({"summary": "Print the part itself.", "values data fittedvalues": "Use matrix."})

OF_MODELS = spelled(
    {
        "exog design_matrix": "After res = model.fit(), the designs are res.G and res.H.",
        "exog_names": "After res = model.fit(), use res.G.columns.",
        "endog": "After res = model.fit(), use res.responses. For anova_lm(res), use res.anova().",
        "endog_names": "After res = model.fit(), use res.H.index.",
        "get_params set_params": "It has its formula. For scikit-learn, use cpca.ConstrainedPCA.",
        "fit_transform transform": "Use model.fit().components(2).scores.",
    }
)
