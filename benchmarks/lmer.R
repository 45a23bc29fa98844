# Times a loop over lmer for mixed_models.py: Rscript lmer.R FILE RIGHT_OF_THE_FORMULA
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
d <- read.csv(given[1], stringsAsFactors = TRUE)
responses <- grep("^y", names(d), value = TRUE)
design <- d[setdiff(names(d), responses)]
formula <- as.formula(paste("y ~", given[2]))

one <- function(name) {
  fit <- suppressWarnings(suppressMessages(lmer(formula, cbind(design, y = d[[name]]))))
  sqrt(diag(as.matrix(vcov(fit))))
  REMLcrit(fit)
}
invisible(one(responses[1]))
before <- sum(gc(reset = TRUE)[, 2])
seconds <- system.time(criteria <- sapply(responses, one))[["elapsed"]]
peak <- sum(gc()[, 6]) - before
cat(sprintf('{"seconds": %.4f, "megabytes": %.0f, "answer": [%s], "name": "a loop over lmer %s"}\n',
            seconds, peak * 1.048576, paste(sprintf("%.15g", criteria), collapse = ", "), packageVersion("lme4")))
