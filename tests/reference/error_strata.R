# Writes error_strata.json, from the project's root: Rscript tests/reference/error_strata.R
suppressMessages({library(afex); library(vegan)})
set.seed(1)
out <- list()

by_line <- function(fit) {
  strata <- summary(fit)
  do.call(rbind, lapply(names(strata), function(name) {
    table <- strata[[name]][[1]]
    data.frame(stratum = sub("Error: ", "", name), term = trimws(rownames(table)), df = table$Df,
               sum_sq = table$`Sum Sq`,
               F = if (is.null(table$`F value`)) NA else table$`F value`,
               p = if (is.null(table$`Pr(>F)`)) NA else table$`Pr(>F)`)
  }))
}

# A simulated split plot: 6 blocks of 3 plots of 4 subplots.
plots <- expand.grid(N = paste0("n", 1:4), V = paste0("v", 1:3), B = paste0("b", 1:6))
noise <- function() {
  rnorm(6)[plots$B] + rnorm(18)[interaction(plots$B, plots$V)] + rnorm(72) + as.integer(plots$N) / 4
}
plots[c("y1", "y2", "y3")] <- round(replicate(3, noise()), 3)
out$plots <- plots
out$split_plot <- by_line(aov(y1 ~ V * N + Error(B / V), plots))
wilks <- summary(manova(cbind(y1, y2, y3) ~ V * N + Error(B / V), plots), test = "Wilks")
out$split_plot_wilks <- rbind(wilks[[2]]$stats[1, ], wilks[[3]]$stats[1:2, ])

# O'Brien and Kaiser's data in long form: two unbalanced between factors, and two within.
wide <- read.csv("data/obrien_kaiser.csv", check.names = FALSE)
cells <- read.csv("data/obrien_kaiser_columns.csv")
long <- do.call(rbind, lapply(seq_len(nrow(cells)), function(k) {
  data.frame(id = factor(wide$subject), treatment = factor(wide$treatment),
             gender = factor(wide$gender), phase = cells$phase[k], hour = cells$hour[k],
             y = wide[[cells$response[k]]])
}))
long[c("phase", "hour")] <- lapply(long[c("phase", "hour")], factor)
out$crossed <- by_line(aov(y ~ treatment * gender * phase * hour + Error(id / (phase * hour)), long))
for (type in 2:3) {
  table <- suppressMessages(suppressWarnings(aov_car(
    y ~ treatment * gender + Error(id / (phase * hour)), long, type = type,
    anova_table = list(correction = "none", intercept = TRUE)
  )))$anova_table
  out[[paste0("afex", type)]] <- data.frame(term = rownames(table), F = table$F, p = table$`Pr(>F)`)
}

# The same split plot with gaps, its plots taken as subjects.
out$dropped <- sort(sample(72, 13))
gaps <- transform(plots, plot = interaction(B, V))[-out$dropped, ]
out$with_gaps <- by_line(aov(y1 ~ V * N + Error(plot), gaps))

data(dune, dune.env)
out$welch <- unname(oneway.test(A1 ~ Management, dune.env)$statistic)
for (type in c("centroid", "median")) {
  out[[type]] <- anova(betadisper(dist(dune), dune.env$Management, type = type))$`F value`[1]
}

writeLines(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE), "tests/reference/error_strata.json")
