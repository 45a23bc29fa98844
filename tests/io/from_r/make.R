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
plain <- data.frame(g = c("a", "a", "b", "b"), y = c(1, 2, 4, 8))
grouped <- dplyr::group_by(plain, g)
by_row <- dplyr::rowwise(plain)
fast <- data.table::as.data.table(plain)
from_readr <- readr::read_csv(I("g,y\na,1\na,2\nb,4\nb,8\n"), col_types = "cd")
from_nlme <- nlme::groupedData(y ~ 1 | g, plain)
nested <- tidyr::nest(plain, data = y)
helper <- function(x) x
compiled <- compiler::cmpfun(function(x) for (k in x) print(k))
fit <- lm(y ~ g, plain)
place <- new.env()
saveRDS(grouped, "grouped.rds")
save(helper, compiled, fit, place, plain, file = "workspace.RData")
save(grouped, by_row, fast, from_readr, from_nlme, file = "classes.RData")
save(nested, plain, file = "nested.RData")
