# Writes the files in this folder. Run it here: Rscript make.R
sites <- data.frame(
  use = factor(c("wet", "dry", NA, "wet"), levels = c("wet", "dry")),
  n = c(3L, NA, 5L, 1L),
  k = 1:4,
  depth = c(0.5, 1.25, NA, -2),
  name = c("n\u00f6rd", NA, "c", "d"),
  day = as.Date(c("2023-11-15", "2024-01-02", NA, "2024-02-29"))
)
counts <- matrix(1:6, 2, dimnames = list(c("s1", "s2"), c("a", "b", "c")))
apart <- dist(matrix(1:6, 3))
saveRDS(sites, "sites.rds")
saveRDS(sites[c(4, 1), ], "subset.rds", compress = "xz")
save(sites, counts, apart, file = "study.RData")
