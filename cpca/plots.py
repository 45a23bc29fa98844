"""Plots of the tables that `permutation_test()` and `cross_validate()` return."""

from cpca.report.plots.charts import cross_validation, permutations

__all__ = ["cross_validation", "permutations"]
