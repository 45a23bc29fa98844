# Writes effects.json, from the project's root: Rscript tests/reference/effects.R
# Needs Debian's r-cran-afex, -emmeans, -vegan and -jsonlite.
suppressMessages({library(afex); library(emmeans); library(vegan)})
out <- list()
frame <- function(x) as.data.frame(lapply(as.data.frame(x), function(v) if (is.factor(v)) as.character(v) else v))

wide <- read.csv("data/obrien_kaiser.csv", check.names = FALSE)
cells <- read.csv("data/obrien_kaiser_columns.csv")
long <- do.call(rbind, lapply(seq_len(nrow(cells)), function(k) {
  data.frame(id = factor(wide$subject), treatment = factor(wide$treatment, c("control", "A", "B")),
             gender = factor(wide$gender), phase = factor(cells$phase[k], c("pre", "post", "fup")),
             hour = factor(cells$hour[k], 1:5), y = wide[[cells$response[k]]])
}))
for (type in 2:3) {
  fit <- suppressMessages(aov_car(y ~ treatment * gender + Error(id / (phase * hour)), long, type = type))
  table <- function(correction, es) suppressWarnings(anova(fit, correction = correction, es = es))
  plain <- table("none", "ges")
  details <- suppressWarnings(summary(fit))
  by_name <- function(matrix, column) unclass(matrix)[match(rownames(plain), rownames(matrix)), column]
  out[[paste0("afex", type)]] <- data.frame(
    effect = rownames(plain), df_num = plain$`num Df`, df_den = plain$`den Df`, F = plain$F,
    p_uncorrected = plain$`Pr(>F)`, generalized_eta_sq = plain$ges,
    partial_eta_sq = table("none", "pes")$pes, p_gg = table("GG", "ges")$`Pr(>F)`,
    p_hf = table("HF", "ges")$`Pr(>F)`, epsilon = by_name(details$pval.adjustments, "GG eps"),
    epsilon_hf = by_name(details$pval.adjustments, "HF eps"),
    mauchly_w = by_name(details$sphericity.tests, 1), p_mauchly = by_name(details$sphericity.tests, 2),
    row.names = NULL)
}
tested <- function(x, adjust) frame(summary(x, infer = TRUE, adjust = adjust))
grid <- function(specs) suppressMessages(emmeans(fit, specs, model = "multivariate"))
out$means <- frame(grid(~ phase * treatment))
out$between <- tested(pairs(grid(~ treatment | phase)), "holm")
out$within <- tested(pairs(grid(~ hour | gender)), "fdr")
out$control <- tested(contrast(grid(~ treatment), "trt.vs.ctrl"), "bonferroni")
out$custom <- tested(contrast(grid(~ phase), list(bend = c(1, -2, 1))), "none")

plots <- jsonlite::fromJSON("tests/reference/error_strata.json")$plots
plots[c("N", "V", "B")] <- lapply(plots[c("N", "V", "B")], factor)
options(contrasts = c("contr.sum", "contr.poly"))
strata <- aov(y1 ~ V * N + Error(B / V), plots)
out$strata_means <- frame(emmeans(strata, ~ N * V))
out$strata_pairs <- tested(pairs(emmeans(strata, ~ V | N)), "holm")

dune <- read.csv("data/dune.csv", stringsAsFactors = TRUE)
covariate <- lm(species.Poaprat ~ Management * log(A1) + Use, dune)
out$covariate <- frame(suppressMessages(emmeans(covariate, ~ Management)))

ditches <- read.csv("data/pyrifos.csv")
curves <- with(ditches, prc(ditches[startsWith(names(ditches), "taxon")], factor(dose), factor(week)))
# Curve times loading, which no scaling changes: the first component's fit, less the control's.
fit <- predict(curves, type = "working", rank = 1)[, "taxon.caenhora"] * sqrt(nrow(ditches) - 1)
by_cell <- tapply(fit, ditches[c("dose", "week")], mean)
set.seed(1)
scheme <- how(plots = Plots(strata = factor(ditches$ditch), type = "free"), within = Within(type = "none"), nperm = 199)
first <- anova(curves, permutations = scheme, first = TRUE)
out$prc <- list(eigenvalues = unname(curves$CCA$eig[1:2]), F = first$F[1], p = first$`Pr(>F)`[1],
                caenhora = unname(by_cell["44", ] - by_cell["0", ]))

writeLines(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE), "tests/reference/effects.json")
