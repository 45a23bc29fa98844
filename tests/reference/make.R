# Writes r.json, the numbers that the tests compare with. Run it in this folder: Rscript make.R
# Needs Debian's r-cran-vegan, -car, -ca, -gparotation and -jsonlite.
suppressMessages({library(vegan); library(car); library(ca); library(GPArotation)})
load_csv <- function(name, ...) read.csv(sprintf("../../data/%s.csv", name), check.names = FALSE, stringsAsFactors = TRUE, ...)
block <- function(table, stem) as.matrix(table[startsWith(names(table), stem)])
plain <- function(x) if (is.null(dim(x))) as.vector(x) else unname(unclass(as.matrix(x))[, , drop = FALSE])
out <- list(versions = sapply(c("base", "vegan", "car", "ca", "GPArotation"), function(p) as.character(packageVersion(p)), simplify = FALSE))

dune <- load_csv("dune", row.names = 1)
dune$Moisture <- factor(dune$Moisture)
species <- block(dune, "species")
set.seed(1)
orders <- t(replicate(99, sample(20)))
out$permutations <- orders

ordination <- function(fit) {
  axes <- 1:2
  list(total = fit$tot.chi, model = plain(fit$CCA$eig), residual = plain(fit$CA$eig),
       lc = plain(fit$CCA$u[, axes]), wa = plain(fit$CCA$wa[, axes]), v = plain(fit$CCA$v[, axes]),
       F = anova(fit, permutations = orders)$F[1], p = anova(fit, permutations = orders)$`Pr(>F)`[1],
       F_terms = head(anova(fit, by = "terms", permutations = orders)$F, -1),
       F_margin = head(anova(fit, by = "margin", permutations = orders)$F, -1),
       scaling = lapply(1:2, function(s) lapply(scores(fit, axes, c("sp", "wa", "lc"), scaling = s), plain)))
}
with_r2 <- function(fit) c(ordination(fit), lapply(RsquareAdj(fit), plain))
out$rda <- with_r2(rda(species ~ A1 + Management + Moisture, dune))
out$rda_scaled <- with_r2(rda(species ~ A1 + Management, dune, scale = TRUE))
out$rda_partial <- with_r2(rda(species ~ A1 + Use + Condition(Management), dune))
out$rda_hellinger <- with_r2(rda(decostand(species, "hellinger") ~ Use, dune))
out$rda_F_axes <- head(anova(rda(species ~ A1 + Management, dune), by = "axis", permutations = orders)$F, -1)
out$pca <- plain(rda(species)$CA$eig)
out$vif <- plain(vif.cca(rda(species ~ A1 + Management, dune)))
out$chord <- plain(decostand(species, "normalize")[1:2, ])
out$clr <- plain(decostand(species, "clr", pseudocount = 1)[1:2, ])
out$cca <- ordination(cca(species ~ A1 + Management, dune))
out$cca_partial <- ordination(cca(species ~ A1 + Use + Condition(Management), dune))
simple <- ca(species, nd = NA)
principal <- simple$rowcoord %*% diag(simple$sv)
extra <- ca(species, suprow = 1, supcol = 1)
out$ca <- list(inertias = simple$sv^2, rows = plain(simple$rowcoord[, 1:2]), cols = plain(simple$colcoord[, 1:2]),
               row_cos2 = plain((principal^2 / simple$rowdist^2)[, 1:2]), row_mass = simple$rowmass,
               extra_row = plain(extra$rowcoord[1, 1:2] * extra$sv[1:2]), extra_col = plain(extra$colcoord[1, 1:2] * extra$sv[1:2]))
fractions <- function(parts) parts$part$indfract$Adj.R.square
out$varpart <- list(fractions(varpart(species, ~A1, ~Management, data = dune)),
                    fractions(varpart(species, ~A1, ~Management, ~Use, data = dune)),
                    fractions(varpart(species, ~A1, ~Management, ~Use, ~Moisture, data = dune)))

ok <- load_csv("obrien_kaiser", row.names = 1)
within <- data.frame(phase = factor(rep(1:3, each = 5)), hour = factor(rep(1:5, 3)))
scores <- as.matrix(ok[-(1:2)])
model <- lm(scores ~ treatment * gender, ok, contrasts = list(treatment = contr.sum, gender = contr.sum))
out$mixed <- lapply(2:3, function(type) {
  tests <- Anova(model, idata = within, idesign = ~phase * hour, type = type)
  table <- suppressWarnings(summary(tests, multivariate = FALSE))
  terms <- rownames(table$univariate.tests)
  p <- table$univariate.tests[, "Pr(>F)"]
  p[rownames(table$pval.adjustments)] <- table$pval.adjustments[, "Pr(>F[GG])"]
  criteria <- lapply(terms, function(term) {
    roots <- Re(eigen(qr.coef(qr(tests$SSPE[[term]]), tests$SSP[[term]]), symmetric = FALSE)$values)
    t(sapply(list(car:::Wilks, car:::Pillai, car:::HL, car:::Roy), function(f) f(roots, tests$df[[term]], tests$error.df)))
  })
  list(terms = terms, ss = plain(table$univariate.tests[, "Sum Sq"]), F = plain(table$univariate.tests[, "F value"]), p = plain(p), criteria = criteria)
})

doubs <- load_csv("doubs", row.names = 1)
river <- as.matrix(doubs[1:11])
loadings <- with(prcomp(river, scale. = TRUE), rotation[, 1:3] %*% diag(sdev[1:3]))
tight <- varimax(loadings, eps = 1e-15)$loadings
out$rotations <- list(varimax = plain(tight), promax = plain(promax(unclass(tight))$loadings),
                      quartimax = plain(quartimax(loadings, eps = 1e-7, maxit = 1e4)$loadings),
                      oblimin = plain(oblimin(loadings, eps = 1e-7, maxit = 1e4)$loadings))
canonical <- cancor(river[, c("dfs", "alt", "slo", "flo")], river[, c("pho", "nit", "oxy")])
out$cancor <- list(r = canonical$cor, x = plain(canonical$xcoef[, 1:3]), y = plain(canonical$ycoef))
out$manova <- sapply(c("Wilks", "Pillai", "Hotelling-Lawley", "Roy"), simplify = FALSE, function(test)
  plain(summary(manova(cbind(pho, nit, oxy) ~ dfs + poly(alt, 2), doubs), test = test)$stats[1:2, 2:6]))

survey <- load_csv("worksurv")
answers <- survey[rep(seq_len(nrow(survey)), survey$count), 1:4]
indicator <- mjca(answers, lambda = "indicator")
adjusted <- mjca(answers, lambda = "adjusted")
out$mca <- list(inertias = indicator$sv^2, labels = indicator$levelnames, cols = plain(indicator$colcoord[, 1:2]),
                contributions = plain(indicator$colctr[, 1:2]), cos2 = plain(indicator$colcor[, 1:2]),
                adjusted = adjusted$sv^2, adjusted_share = adjusted$inertia.e)
jsonlite::write_json(out, "r.json", digits = I(15), auto_unbox = TRUE)
