"""Plots of the tables that `permutation_test()`, `cross_validate()` and `commonality()` return.

`data()` goes the other way, and gives the table behind any plot.
"""

from cpca.report.plots.canvas import data
from cpca.report.plots.charts import cross_validation, permutations
from cpca.report.plots.venn import commonality

__all__ = ["commonality", "cross_validation", "data", "permutations"]
