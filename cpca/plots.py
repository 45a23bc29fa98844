"""Plots of the tables that `permutation_test()`, `cross_validate()` and `commonality()` return."""

from cpca.report.plots.charts import cross_validation, permutations
from cpca.report.plots.venn import commonality

__all__ = ["commonality", "cross_validation", "permutations"]
