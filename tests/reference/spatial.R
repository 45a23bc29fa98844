# Writes spatial.json, from the project's root: Rscript tests/reference/spatial.R
# All the data are simulated here, and are saved beside R's answers.
suppressMessages(library(vegan))
set.seed(11)
n <- 36
d <- data.frame(x = round(runif(n, 0, 10), 2), y = round(runif(n, 0, 6), 2))
d$depth <- round(d$x / 3 + rnorm(n), 2)
d$soil <- factor(rep(c("clay", "peat", "sand"), length.out = n))
signal <- cbind(sin(d$x), cos(d$y), d$depth / 2, d$soil == "peat")
Z <- matrix(rpois(n * 7, exp(0.5 + signal %*% matrix(rnorm(28, 0, 0.6), 4))), n)
colnames(Z) <- paste0("n", 1:7)
xy <- d[c("x", "y")]

# Moran's eigenvector maps by Dray, Legendre and Peres-Neto (2006), with vegan's spanning tree.
maps <- function(sites, t = max(spantree(dist(sites))$dist)) {
  D <- as.matrix(dist(sites))
  W <- ifelse(D <= t, 1 - (D / (4 * t))^2, 0)
  diag(W) <- 0
  C <- diag(nrow(D)) - 1 / nrow(D)
  e <- eigen(C %*% W %*% C, symmetric = TRUE)
  V <- e$vectors[, e$values > 1e-9] * sqrt(nrow(D))
  moran <- apply(V, 2, function(v) nrow(D) / sum(W) * sum(W * outer(v, v)) / sum(v^2))
  list(threshold = t, vectors = V, moran = moran)
}
M <- maps(xy)$vectors
H <- decostand(Z, "hellinger")

new <- data.frame(x = c(1, 4.5, 12), y = c(5, 0.2, 3))
surface <- lm(Z ~ poly(x, y, degree = 3), d)
plain <- function(m) matrix(m, nrow(m))

empty <- Z
empty[3, ] <- 0
empty[, 5] <- 0
pareto <- scale(Z, scale = sqrt(apply(Z, 2, sd)))
fit <- rda(pareto ~ depth + soil, d)
permanova <- adonis2(wisconsin(Z) ~ depth + soil, d, by = "terms", permutations = 0)

# A configuration with axes of unequal spread, which are not its principal axes.
points <- round(prcomp(H)$x[, 1:2] %*% matrix(c(3, 1, 1, 1), 2), 4)
orders <- shuffleSet(n, 199)
fitted <- envfit(points ~ depth + y + soil, d, permutations = orders)

out <- list(
  data = cbind(d, Z), new = new,
  mem = maps(xy), mem_wider = maps(xy, 3), mem_line = maps(unique(d$x)),
  pcnm = pcnm(dist(xy))[c("threshold", "vectors")],
  varpart = varpart(H, ~ depth + soil, M, data = d)$part$indfract$Adj.R.squared,
  partial = rda(H ~ depth + Condition(M), d)$CCA$tot.chi,
  poly = plain(poly(d$x, d$y, degree = 3)), poly_names = colnames(poly(d$x, d$y, degree = 3)),
  poly_raw = plain(poly(d$x, d$y, degree = 3, raw = TRUE)),
  poly_three = plain(poly(d$x, d$y, d$depth, degree = 2)),
  poly_params = coef(surface), poly_predicted = predict(surface, new),
  relative = plain(decostand(empty, "total")), wisconsin = plain(wisconsin(empty)),
  wisconsin_F = permanova$F[1:2],
  pareto = list(eigenvalues = unname(fit$CCA$eig), total = fit$tot.chi, v = fit$CCA$v),
  envfit = list(
    points = points, orders = plain(orders) - 1, arrows = plain(fitted$vectors$arrows),
    r2 = unname(c(fitted$vectors$r, fitted$factors$r)),
    p = unname(c(fitted$vectors$pvals, fitted$factors$pvals))))
out$pcnm$vectors <- out$pcnm$vectors[, 1:ncol(M)]
writeLines(jsonlite::toJSON(out, digits = 12, dataframe = "columns", auto_unbox = TRUE),
           "tests/reference/spatial.json")
