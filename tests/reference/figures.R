# Writes figures.json, from the project's root: Rscript tests/reference/figures.R
suppressMessages({library(vegan); library(afex)})
load_csv <- function(name) read.csv(sprintf("data/%s.csv", name), row.names = 1, stringsAsFactors = TRUE)
plain <- function(x) unname(unclass(as.matrix(x))[, , drop = FALSE])
dune <- load_csv("dune")
species <- as.matrix(dune[startsWith(names(dune), "species")])
out <- list()

distances <- dbrda(vegdist(species) ~ A1 + Management, dune)
sppscores(distances) <- species
fits <- list(
  rda = rda(species ~ A1 + Management, dune),
  scaled = rda(species ~ A1 + Management, dune, scale = TRUE),
  partial = rda(species ~ A1 + Management + Condition(Use), dune),
  cca = cca(species ~ A1 + Management, dune),
  dbrda = distances)
for (name in names(fits)) {
  out[[name]] <- lapply(1:3, function(scaling) {
    layers <- scores(fits[[name]], display = c("wa", "lc", "sp", "bp", "cn"), scaling = scaling)
    list(wa = plain(layers$sites), lc = plain(layers$constraints), responses = plain(layers$species),
         predictors = plain(layers$biplot["A1", , drop = FALSE]),
         centroids = plain(layers$centroids[startsWith(rownames(layers$centroids), "Management"), ]))
  })
}

growth <- read.csv("data/growth_long.csv", stringsAsFactors = TRUE)
growth$age <- factor(growth$age)
model <- aov_ez("subject", "distance", growth, between = "sex", within = "age")
means <- suppressWarnings(afex_plot(model, "age", "sex", error = "within", return = "data")$means)
out$within <- list(lower = means$lower, upper = means$upper)

weighted <- lm(species[, 1] ~ A1 + Management, dune, weights = seq_len(20))
out$rstandard <- unname(rstandard(weighted))
out$fitted <- unname(fitted(weighted))
out$quantiles <- unname(qqnorm(rstandard(weighted), plot.it = FALSE)$x)
out$within_subjects <- unname(rstandard(lm(distance ~ subject + sex * age, growth)))

jsonlite::write_json(out, "tests/reference/figures.json", digits = 10, auto_unbox = TRUE)
