# Writes named_distances.json, from the project's root: Rscript tests/reference/named_distances.R
suppressMessages(library(vegan))
dune <- read.csv("data/dune.csv", row.names = 1, stringsAsFactors = TRUE)
species <- as.matrix(dune[startsWith(names(dune), "species")])
# No site has a Moisture of 3, and that unused level keeps its place in the order.
mixed <- data.frame(
  A1 = dune$A1, Management = dune$Management, Use = dune$Use, constant = 1,
  Moisture = ordered(dune$Moisture, levels = 1:5), Manure = factor(dune$Manure))
out <- list(
  hellinger = vegdist(species, "hellinger"),
  chord = vegdist(species, "chord"),
  aitchison = vegdist(species, "aitchison", pseudocount = 1),
  gower = vegdist(species, "gower"),
  gower_with_constant = vegdist(cbind(species, 1), "gower"),
  mahalanobis = vegdist(species[, 1:6], "mahalanobis"),
  daisy = cluster::daisy(mixed, "gower"))
writeLines(jsonlite::toJSON(lapply(out, as.vector), digits = NA), "tests/reference/named_distances.json")
