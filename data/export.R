# Writes the CSV files that come from R packages. Run it in this folder: Rscript export.R
save_csv <- function(table, name) write.csv(table, paste0(name, ".csv"), row.names = FALSE, quote = FALSE, na = "")
prefixed <- function(table, stem) setNames(table, paste0(stem, ".", names(table)))

long <- as.data.frame(nlme::Orthodont)
long <- data.frame(subject = as.character(long$Subject), sex = long$Sex, age = long$age, distance = long$distance)
save_csv(long, "growth_long")
save_csv(reshape(long, idvar = c("subject", "sex"), timevar = "age", direction = "wide", sep = ""), "growth")

data(dune, dune.env, package = "vegan")
save_csv(cbind(site = rownames(dune), dune.env, prefixed(dune, "species")), "dune")

scores <- carData::OBrienKaiser
save_csv(cbind(subject = rownames(scores), scores), "obrien_kaiser")
save_csv(data.frame(response = names(scores)[-(1:2)], phase = rep(c("pre", "post", "fup"), each = 5), hour = 1:5), "obrien_kaiser_columns")

data(doubs, worksurv, package = "ade4")
save_csv(cbind(site = rownames(doubs$env), doubs$env, prefixed(doubs$fish, "fish")), "doubs")
save_csv(cbind(worksurv, count = attr(worksurv, "counts")), "worksurv")

data(CEMSChoice, package = "psychotree")
choices <- unclass(CEMSChoice$preference)
schools <- attr(choices, "labels")
labels <- sapply(strsplit(colnames(choices), ":"), function(k) paste(schools[as.integer(k)], collapse = "-"))
judgements <- setNames(as.data.frame(matrix(choices, nrow(choices))), labels)
save_csv(cbind(student = seq_len(nrow(choices)), CEMSChoice[2:9], prefixed(judgements, "choice")), "cems")
save_csv(cbind(school = schools, attr(choices, "covariates")), "cems_schools")

data(pyrifos, package = "vegan")
doses <- c(0.1, 0, 0, 0.9, 0, 44, 6, 0.1, 44, 0.9, 0, 6)
weeks <- c(-4, -1, 0.1, 1, 2, 4, 8, 12, 15, 19, 24)
design <- data.frame(ditch = rep(1:12, 11), week = rep(weeks, each = 12), dose = rep(doses, 11))
save_csv(cbind(design, prefixed(pyrifos, "taxon")), "pyrifos")

data(mite, mite.env, package = "vegan")
save_csv(cbind(site = rownames(mite), mite.env, prefixed(mite, "species")), "mite")
