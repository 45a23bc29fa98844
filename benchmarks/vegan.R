# Times one case for speed.py: Rscript vegan.R FOLDER CASE ROWS COLUMNS REPEATS
suppressMessages(library(vegan))
given <- commandArgs(TRUE)
case <- given[2]
size <- as.integer(given[3:4])
Z <- matrix(readBin(file.path(given[1], "z.bin"), "double", prod(size)), size[1], size[2])
design <- read.csv(file.path(given[1], "design.csv"), stringsAsFactors = TRUE)

ordinate <- function() {
  fit <- if (case == "cca") cca(Z ~ g + x1 + x2 + x3, design) else rda(Z ~ g + x1 + x2 + x3, design)
  axes <- c(1, 2, fit$CCA$rank + 1:2)
  scores(fit, axes, c("sp", "wa", "lc"))
  eigenvals(fit)[axes]
}
run <- ordinate
if (case %in% c("overall", "term", "margin")) {
  fit <- rda(Z ~ g + x1 + x2 + x3, design)
  by <- switch(case, overall = NULL, term = "terms", margin = "margin")
  run <- function() head(anova(fit, by = by, permutations = 999)$F, -1)
}
if (case == "adonis") {
  D <- vegdist(Z)
  run <- function() head(adonis2(D ~ g + x1 + x2, design, by = "terms", permutations = 999)$F, 3)
}
before <- sum(gc(reset = TRUE)[, 2])
seconds <- numeric(as.integer(given[5]))
for (k in seq_along(seconds)) seconds[k] <- system.time(answer <- run())[["elapsed"]]
peak <- sum(gc()[, 6]) - before
cat(sprintf('{"seconds": %.4f, "megabytes": %.0f, "answer": [%s], "name": "vegan %s", "blas": "%s"}\n', median(seconds), peak * 1.048576,
            paste(sprintf("%.15g", answer), collapse = ", "), packageVersion("vegan"), basename(dirname(extSoftVersion()[["BLAS"]]))))
