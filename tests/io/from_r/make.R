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
survey <- data.frame(when = as.POSIXct("2024-01-01 00:30", tz = "Europe/Berlin") + 0:2)
survey$q <- structure(c(2, 99, 1), labels = c(yes = 1, no = 2, Refused = 99), na_values = 99,
                      class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
saveRDS(survey, "survey.rds")
saveRDS(table(c("a", "a", "b"), c("x", "y", "y")), "table.rds")
saveRDS(sites, "sites.rds")
saveRDS(sites[c(4, 1), ], "subset.rds", compress = "xz")
save(sites, counts, apart, file = "study.RData")
