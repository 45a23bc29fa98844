# Writes follow_ups.json, from the project's root: Rscript tests/reference/follow_ups.R
suppressMessages({library(vegan); library(ade4)})
set.seed(1)
out <- list()
dune <- read.csv("data/dune.csv", row.names = 1, stringsAsFactors = TRUE)
bray <- vegdist(dune[startsWith(names(dune), "species")])

# Distances to the centres. vegan stops its search for a median early, so `exact` runs it to the end.
to_median <- function(points) {
  offsets <- function(centre) sweep(points, 2, centre)
  lengths <- function(centre) sqrt(rowSums(offsets(centre)^2))
  centre <- colMeans(points)
  for (step in 1:20000) {
    weights <- 1 / pmax(lengths(centre), 1e-30)
    centre <- colSums(points * weights) / sum(weights)
  }
  lengths(centre)^2
}
dispersion <- function(group) {
  fits <- lapply(c(centroid = "centroid", median = "median"), function(type) betadisper(bray, group, type))
  exact <- numeric(length(group))
  real <- fits$median$eig > 0
  for (level in unique(group)) {
    points <- fits$median$vectors[group == level, ]
    exact[group == level] <- sqrt(to_median(points[, real]) - to_median(points[, !real]))
  }
  c(list(group = group, exact = exact), lapply(fits, function(fit) {
    statistics <- unname(permutest(fit, pairwise = TRUE, permutations = 9)$statistic)
    list(distances = unname(fit$distances), F = statistics[1], t = statistics[-1], df = anova(fit)$Df)
  }))
}
out$management <- dispersion(as.character(dune$Management))
out$with_two <- dispersion(replace(as.character(dune$Management), c(14, 15), "two"))

# Made-up sites and species, with an effect of moisture on tall species.
sites <- data.frame(moisture = rnorm(90), slope = rexp(90), soil = gl(3, 30, labels = c("clay", "loam", "sand")),
                    season = gl(2, 1, 90, labels = c("dry", "wet")))
traits <- data.frame(height = rnorm(24), seed = rexp(24), form = gl(3, 1, 24, labels = c("grass", "herb", "shrub")))
logs <- outer(sites$moisture, 0.12 * traits$height + rnorm(24, sd = 0.2)) + rnorm(90, sd = 0.3) +
  outer(sites$soil == "sand", rnorm(24, sd = 0.2)) + rep(rnorm(24, 1, 0.5), each = 90)
counts <- matrix(rpois(90 * 24, exp(logs)), 90)
out$sites <- sites
out$traits <- traits
out$counts <- counts

# The test of modeltype = 6 is these two, combined.
L <- as.data.frame(counts)
by_rows <- fourthcorner(sites, L, traits, modeltype = 2, nrepet = 19999, p.adjust.method.G = "fdr")
by_cols <- fourthcorner(sites, L, traits, modeltype = 4, nrepet = 19999, p.adjust.method.G = "fdr")
both <- fourthcorner(sites, L, traits, modeltype = 6, nrepet = 19999, p.adjust.method.G = "fdr")
out$fourth_corner <- list(pair = both$tabG$names, statistic = both$tabG$statnames, value = both$tabG$obs,
  p_rows = by_rows$tabG$pvalue, p_cols = by_cols$tabG$pvalue, p_max = both$tabG$pvalue, p_adj = both$tabG$adj.pvalue)

# Each pair of cells on its own rows, after a covariate.
cell <- paste(sites$soil, sites$season)
pairs <- combn(sort(unique(cell)), 2)
tests <- apply(pairs, 2, function(pair) {
  own <- cbind(sites, cell)[cell %in% pair, ]
  d <- vegdist(counts[cell %in% pair, ])
  plain <- adonis2(d ~ cell, own, permutations = 9999)
  after <- adonis2(d ~ moisture + cell, own, permutations = 0, by = "terms")
  c(F = plain$F[1], rsquared = plain$R2[1], p = plain$`Pr(>F)`[1], F_after = after$F[2])
})
out$cells <- cbind(pair = paste(pairs[1, ], "-", pairs[2, ]), as.data.frame(t(tests)))

spread <- permutest(betadisper(vegdist(counts), sites$soil, "median"), pairwise = TRUE, permutations = 9999)
out$soil_dispersion <- unname(spread$pairwise$permuted)

# Selecting column terms is a CCA of the transposed table, here within the sites' whole space.
turned <- cca(t(counts) ~ height + form + seed, traits)
out$traits_alone <- list(rsquared = turned$CCA$tot.chi / turned$tot.chi, F = anova(turned, permutations = 9)$F[1])
writeLines(jsonlite::toJSON(out, digits = 13, auto_unbox = TRUE, dataframe = "columns"), "tests/reference/follow_ups.json")
