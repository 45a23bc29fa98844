# Adds lmerTest's answers to the studies in a file. mixed.py draws those, and runs this.
suppressMessages({library(lmerTest); library(emmeans)})
path <- commandArgs(TRUE)[1]
studies <- jsonlite::fromJSON(path)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5))

answers <- function(response, right, d) {
  warned <- FALSE
  fit <- withCallingHandlers(
    lmer(as.formula(paste(response, "~", right)), d, weights = w, control = tight),
    warning = function(w) { warned <<- TRUE; invokeRestart("muffleWarning") },
    message = function(m) invokeRestart("muffleMessage"))
  out <- list(criterion = REMLcrit(fit), is_regular = !warned && !isSingular(fit, 1e-3))
  if (!out$is_regular) return(out)
  out$coefficients <- unname(coef(summary(fit))[, 1:3, drop = FALSE])
  out$names <- names(fixef(fit))
  out$variances <- as.data.frame(VarCorr(fit))$vcov
  out$effects <- unname(unlist(ranef(fit)))
  out$anova <- lapply(1:3, function(type) {
    table <- anova(fit, type = type)
    data.frame(term = rownames(table), F = table$`F value`, df = table$DenDF)
  })
  if (grepl("g * visit", right, fixed = TRUE)) {
    means <- emmeans(fit, ~ visit | g, lmer.df = "satterthwaite", data = d[!is.na(d[[response]]), ])
    out$means <- summary(means)[c("emmean", "SE", "df")]
    out$contrasts <- summary(pairs(means))[c("estimate", "SE", "df")]
  }
  out
}

for (name in names(studies)) {
  d <- as.data.frame(studies[[name]]$data, stringsAsFactors = TRUE)
  for (unit in intersect(c("s", "item", "site"), names(d))) d[[unit]] <- factor(d[[unit]])
  d$w <- d$w / mean(d$w)
  responses <- grep("^y", names(d), value = TRUE)
  studies[[name]]$lmer <- sapply(responses, answers, studies[[name]]$right, d, simplify = FALSE)
}
writeLines(jsonlite::toJSON(studies, digits = 12, auto_unbox = TRUE, na = "null"), path)
