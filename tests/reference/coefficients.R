# Writes coefficients.json, from the project's root: Rscript tests/reference/coefficients.R
# Needs Debian's r-cran-lmertest, -emmeans, -vegan and -jsonlite.
suppressMessages({library(lmerTest); library(emmeans); library(vegan)})
out <- list()

long <- read.csv("data/growth_long.csv")
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
fit <- lmer(distance ~ sex * age + (1 | subject), long, control = control)
table <- coef(summary(fit))
new <- emmeans(fit, ~ sex * age, at = list(age = 15), lmer.df = "satterthwaite")
out$lmer <- list(
  params = unname(table[, 1]), bse = unname(table[, 2]), df = unname(table[, 3]),
  pvalues = unname(table[, 5]), cov = unname(as.matrix(vcov(fit))),
  mean_se = summary(new)$SE, mean_ci_lower = summary(new)$lower.CL,
  total_variance = sum(as.data.frame(VarCorr(fit))$vcov))

dune <- read.csv("data/dune.csv")
species <- dune[startsWith(names(dune), "species")]
set.seed(1)
for (method in c("rda", "cca", "dbrda")) {
  ordinate <- get(method)
  response <- if (method == "dbrda") vegdist(species) else species
  small <- ordinate(response ~ A1, dune)
  large <- ordinate(response ~ A1 + Management + Use, dune)
  test <- anova(small, large, permutations = 9999)
  out[[method]] <- list(F = test$F[2], df = test$Df[2], df_resid = test$ResDf[2])
}

writeLines(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE), "tests/reference/coefficients.json")
