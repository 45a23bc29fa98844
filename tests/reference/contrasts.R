# Writes contrasts.json, from the project's root: Rscript tests/reference/contrasts.R
# It takes two minutes. Needs Debian's r-cran-afex, -emmeans, -lmertest, -mvtnorm and -jsonlite.
suppressMessages({library(afex); library(emmeans); library(lmerTest); library(mvtnorm)})
options(contrasts = c("contr.sum", "contr.poly"))
emm_options(msg.interaction = FALSE, msg.nesting = FALSE, lmer.df = "satterthwaite")
set.seed(1)
out <- list()
tested <- function(x, adjust = "none") {
  table <- summary(x, infer = TRUE, adjust = adjust)
  with(table, data.frame(estimate, se = SE, df, t = t.ratio, p_adj = p.value, lower = lower.CL, upper = upper.CL))
}
# emmeans' "mvt" is simulated to about 1e-3. Miwa's algorithm integrates the same, without chance.
dunnett <- function(x) {
  table <- tested(x, "mvt")
  correlations <- cov2cor(vcov(x))
  size <- nrow(table)
  normal <- function(z) pmvnorm(rep(-z, size), rep(z, size), corr = correlations, algorithm = Miwa(512))
  tail <- function(t, df) 1 - integrate(function(s) sapply(abs(t) * s, normal) * dchisq(df * s^2, df) * 2 * df * s,
                                        0, 5, rel.tol = 1e-9)$value
  cbind(table, p_exact = mapply(tail, table$t, table$df))
}
# joint_tests() rounds F and its df, but not p.
joint <- function(fit, by, ...) {
  grid <- suppressMessages(ref_grid(fit, cov.reduce = meanint, ...))
  table <- as.data.frame(suppressMessages(joint_tests(grid, by = by, showconf = FALSE)))
  data.frame(effect = as.character(table$`model term`), level = do.call(paste, table[by]),
             df_num = table$df1, df_den = table$df2, F = table$F.ratio, p = table$p.value)
}

wide <- read.csv("data/obrien_kaiser.csv", check.names = FALSE)
cells <- read.csv("data/obrien_kaiser_columns.csv")
long <- do.call(rbind, lapply(seq_len(nrow(cells)), function(k) {
  data.frame(id = factor(wide$subject), treatment = factor(wide$treatment, c("control", "A", "B")),
             gender = factor(wide$gender), phase = factor(cells$phase[k], c("pre", "post", "fup")),
             hour = factor(cells$hour[k], 1:5), y = wide[[cells$response[k]]])
}))
fit <- suppressMessages(aov_car(y ~ treatment * gender + Error(id / (phase * hour)), long, include_aov = TRUE))
corrected <- suppressWarnings(anova(fit))
out$afex <- data.frame(effect = rownames(corrected), df_num_corrected = corrected$`num Df`,
                       df_den_corrected = corrected$`den Df`, MSE = corrected$MSE,
                       MSE_uncorrected = anova(fit, correction = "none")$MSE)
grid <- function(specs, model = "multivariate") suppressMessages(emmeans(fit, specs, model = model))
out$tukey_between <- tested(pairs(grid(~ treatment | phase)), "tukey")
out$tukey_within <- tested(pairs(grid(~ hour | gender)), "tukey")
out$tukey_cells <- tested(pairs(grid(~ phase * treatment)), "tukey")
out$dunnett_between <- dunnett(contrast(grid(~ treatment), "trt.vs.ctrl"))
out$dunnett_within <- dunnett(contrast(grid(~ hour), "trt.vs.ctrl"))
out$dunnett_cells <- dunnett(contrast(grid(~ phase * gender), "trt.vs.ctrl"))
out$dunnett_products <- dunnett(contrast(grid(~ phase * treatment), interaction = "trt.vs.ctrl"))
out$poly <- tested(contrast(grid(~ hour | treatment), "poly"))
out$products <- tested(contrast(grid(~ phase * treatment | gender), interaction = "pairwise"), "holm")
out$trends <- tested(contrast(grid(~ hour * treatment * phase), interaction = c("poly", "trt.vs.ctrl", "pairwise")))
out$weights <- lapply(2:12, function(k) t(unname(as.matrix(emmeans:::poly.emmc(seq_len(k))))))
out$multivariate <- lapply(list(phase = "phase", cells = c("phase", "hour")), joint, fit = fit, model = "multivariate")
out$univariate <- lapply(list(treatment = "treatment", phase = "phase", both = c("gender", "hour")), joint, fit = fit, model = "univariate")
post <- suppressMessages(aov_car(y ~ treatment * gender + Error(id / hour), subset(long, phase == "post")))
table <- suppressWarnings(anova(post, es = "pes"))
out$post <- data.frame(effect = rownames(table), F = table$F, p = table$`Pr(>F)`, MSE = table$MSE, partial_eta_sq = table$pes)

plots <- jsonlite::fromJSON("tests/reference/error_strata.json")$plots
plots[c("N", "V", "B")] <- lapply(plots[c("N", "V", "B")], factor)
strata <- aov(y1 ~ V * N + Error(B / V), plots)
out$strata_tukey <- tested(pairs(emmeans(strata, ~ N * V)), "tukey")
out$strata_dunnett <- dunnett(contrast(emmeans(strata, ~ N), "trt.vs.ctrl"))
out$strata_products <- tested(contrast(emmeans(strata, ~ N * V), interaction = c("poly", "pairwise")))
out$strata <- lapply(list(V = "V", N = "N"), joint, fit = strata)

# An unbalanced study of three factors and a covariate, with doses that are unequally spaced.
study <- expand.grid(a = c("a1", "a2", "a3"), b = c("b1", "b2"), dose = c(0, 1, 3, 10), copy = 1:4)
study <- study[-sample(which(study$copy > 1), 25), ]
study$x <- round(rnorm(nrow(study), 5) + as.integer(study$a), 2)
study$y <- round(with(study, 0.3 * x + as.integer(a) * sqrt(dose) / 4 + (b == "b2") + rnorm(nrow(study))), 2)
study$unit <- factor(sample(12, nrow(study), TRUE))
study$z <- round(study$y + rnorm(12)[study$unit], 2)
out$study <- study[c("a", "b", "dose", "x", "y", "unit", "z")]
study$dose <- factor(study$dose)
plain <- lm(y ~ a * b * dose + x, study)
out$plain_dunnett <- dunnett(contrast(emmeans(plain, ~ dose), "trt.vs.ctrl"))
spaced <- as.list(as.data.frame(contr.poly(4, scores = c(0, 1, 3, 10))))
out$plain_poly <- tested(contrast(emmeans(plain, ~ dose | a), spaced))
out$plain <- lapply(list(a = "a", both = c("dose", "b")), joint, fit = plain)
out$slopes <- joint(lm(y ~ a * b * x, study), "a")
mixed <- lmer(z ~ a * dose + x + (1 | unit), study, control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12)))
out$mixed_tukey <- tested(pairs(emmeans(mixed, ~ dose | a)), "tukey")
out$mixed_dunnett <- dunnett(contrast(emmeans(mixed, ~ dose), "trt.vs.ctrl"))
out$mixed_products <- tested(contrast(emmeans(mixed, ~ dose * a), interaction = c("trt.vs.ctrl", "pairwise")))

writeLines(jsonlite::toJSON(out, digits = I(12), auto_unbox = TRUE, dataframe = "columns"), "tests/reference/contrasts.json")
