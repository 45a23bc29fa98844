# Adds R's answers to real_designs.json. real_designs.py draws the tables, and runs this.
suppressMessages({library(lmerTest); library(emmeans); library(clubSandwich)})
path <- "tests/reference/real_designs.json"
out <- list(studies = jsonlite::fromJSON(path)$studies)

table_of <- function(name) {
  d <- as.data.frame(out$studies[[name]]$data, stringsAsFactors = TRUE)
  for (unit in intersect(c("s", "item"), names(d))) d[[unit]] <- factor(d[[unit]])
  d
}

by_line <- function(formula, d) {
  strata <- suppressWarnings(summary(aov(as.formula(paste("y0 ~", formula)), d)))
  if (!grepl("Error", formula)) strata <- list(Within = strata)
  lines <- do.call(rbind, lapply(names(strata), function(name) {
    table <- strata[[name]][[1]]
    if (is.null(table$`F value`)) return(NULL)
    data.frame(stratum = sub("Error: ", "", name), term = trimws(rownames(table)),
               F = table$`F value`, p = table$`Pr(>F)`)
  }))
  lines[lines$term != "Residuals", ]
}

out$aov <- sapply(names(out$studies), function(name) {
  by_line(out$studies[[name]]$formula, table_of(name))
}, simplify = FALSE)
out$later_covariate <- by_line("g + x + Error(s)", table_of("covariate at each level"))

for (name in c("age at each visit", "covariate at each level, dropout")) {
  formula <- sub("Error(s)", "(1 | s)", out$studies[[name]]$formula, fixed = TRUE)
  fit <- lmer(as.formula(paste("y0 ~", formula)), table_of(name))
  out$lmer[[name]] <- suppressMessages(lapply(list(g = ~g, t = ~t), function(factor) {
    summary(pairs(emmeans(fit, factor, lmer.df = "satterthwaite")))[c("estimate", "SE")]
  }))
}

d <- table_of("split plot, unequal spread")
out$cr2 <- as.data.frame(coef_test(lm(y0 ~ g + t, d), "CR2", cluster = d$s))[c("beta", "SE", "df_Satt")]
d <- table_of("covariate at each level")
out$hc2 <- as.data.frame(coef_test(lm(y0 ~ g + x, d), "CR2", cluster = seq_len(nrow(d))))[c("beta", "SE", "df_Satt")]

# Genotypes with two, three and four strains, in two beds.
set.seed(1)
plants <- data.frame(genotype = rep(c("g1", "g2", "g3"), c(7, 11, 16)),
                     strain = rep(letters[1:9], c(3, 4, 4, 3, 4, 4, 5, 3, 4)),
                     bed = rep(c("u", "v"), 17), y = round(rnorm(34), 3))
out$plants <- plants
fit <- lm(y ~ bed + genotype / strain, plants)
out$nested <- suppressMessages(sapply(c("genotype", "bed"), function(factor) {
  summary(emmeans(fit, factor))[c("emmean", "SE")]
}, simplify = FALSE))

writeLines(jsonlite::toJSON(out, digits = NA, auto_unbox = TRUE), path)
