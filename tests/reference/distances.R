# Writes distances.json, from the project's root: Rscript tests/reference/distances.R
suppressMessages(library(vegan))
load_csv <- function(name) read.csv(sprintf("data/%s.csv", name), row.names = 1, stringsAsFactors = TRUE)
block <- function(table) as.matrix(table[startsWith(names(table), "species")])
plain <- function(x) if (is.null(dim(x))) as.vector(x) else unname(unclass(as.matrix(x))[, , drop = FALSE])
dune <- load_csv("dune")
species <- block(dune)
orders <- jsonlite::fromJSON("tests/reference/r.json")$permutations
out <- list()

table_of <- function(...) {
  table <- adonis2(..., data = dune, permutations = orders)
  list(df = table$Df, sum_sq = table$SumOfSqs, rsquared = table$R2, F = table$F, p = table$`Pr(>F)`)
}
out$terms <- table_of(species ~ A1 + Management, by = "terms")
out$margin <- table_of(species ~ A1 + Management, by = "margin")
out$jaccard <- table_of(species ~ A1 + Management, by = "terms", method = "jaccard", binary = TRUE)
out$ruzicka <- table_of(species ~ A1 + Management, by = "terms", method = "jaccard")
out$sqrt <- table_of(species ~ A1 + Management, by = "terms", sqrt.dist = TRUE)
out$lingoes <- table_of(species ~ A1 + Management, by = "terms", add = "lingoes")
out$cailliez <- table_of(species ~ A1 + Management, by = "terms", add = "cailliez")

ordination <- function(fit) list(
  model = plain(fit$CCA$eig), residual = plain(fit$CA$eig[fit$CA$eig > 0]), lc = plain(fit$CCA$u[, 1:2]),
  wa = plain(fit$CCA$wa[, 1:2]), r2 = plain(unlist(RsquareAdj(fit))))
out$dbrda <- ordination(dbrda(species ~ A1 + Management, dune, distance = "bray"))
out$partial <- ordination(dbrda(species ~ Management + Condition(A1), dune, distance = "bray"))
bray <- vegdist(species)
out$pcoa <- wcmdscale(bray, eig = TRUE)$eig
for (type in c("centroid", "median")) {
  out[[type]] <- anova(betadisper(bray, dune$Management, type = type))$`F value`[1]
}
# vegan stops its search for a median early. This takes Weiszfeld's steps to the end, on its axes.
found <- betadisper(bray, dune$Management)
from_median <- function(points) {
  centre <- colMeans(points)
  for (step in 1:5000) {
    squares <- rowSums(sweep(points, 2, centre)^2)
    centre <- colSums(points / sqrt(pmax(squares, 1e-60))) / sum(1 / sqrt(pmax(squares, 1e-60)))
  }
  squares
}
for (rows in split(1:20, dune$Management)) {
  found$distances[rows] <- sqrt(from_median(found$vectors[rows, found$eig > 0]) -
                                from_median(found$vectors[rows, found$eig < 0]))
}
out$exact_median <- anova(found)$`F value`[1]

fitted_to <- function(fit) {
  found <- envfit(fit ~ A1 + Use, dune, permutations = orders)
  # vegan takes an unweighted correlation of the weighted values, which moves a CA's third digit.
  if (!inherits(fit, "rda")) {
    axes <- scores(fit, 1:2, "sites")
    found$vectors$r <- summary(lm(dune$A1 ~ axes, weights = rowSums(species)))$r.squared
  }
  list(rsquared = unname(c(found$vectors$r, found$factors$r)), direction = plain(found$vectors$arrows[1, ]),
       p = c(found$vectors$pvals, found$factors$pvals))
}
out$envfit <- list(cpca = fitted_to(rda(species ~ 1)), ca = fitted_to(cca(species ~ Management, dune)),
                   dbrda = fitted_to(dbrda(species ~ Management, dune, distance = "bray")))
for (method in c("rda", "cca")) {
  fit <- match.fun(method)(species ~ Management + Condition(A1), dune)
  out[[paste0(method, "_goodness")]] <- lapply(c("species", "sites"), function(d) plain(goodness(fit, display = d, model = "CCA")))
}
canonical <- cca(species ~ A1 + Management, dune)
out$cca_fitted <- plain(fitted(canonical, type = "response"))
set.seed(1)
mite <- load_csv("mite")
counts <- block(mite)
# vegan 2.6-4 leaves the weights in place when it permutes, so the predictors are permuted here.
adjusted <- function(table, design) {
  share <- function(rows) {
    fit <- cca(table ~ ., design[rows, , drop = FALSE])
    fit$CCA$tot.chi / fit$tot.chi
  }
  1 - (1 - share(seq_len(nrow(design)))) / (1 - mean(replicate(1500, share(sample(nrow(design))))))
}
both <- adjusted(species, dune[c("A1", "Management")])
out$cca_adjusted <- c(both, both - adjusted(species, dune["A1"]),
                      adjusted(counts, mite[c("SubsDens", "WatrCont", "Shrub", "Topo")]))

writeLines(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE, na = "null"), "tests/reference/distances.json")
