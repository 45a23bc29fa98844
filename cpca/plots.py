"""Plots of the tables that tests, cross-validation and variation partitioning return.

`data()` goes the other way, and gives the table behind any plot.
"""

from cpca.report.plots.canvas import data
from cpca.report.plots.charts import cross_validation, permutations
from cpca.report.plots.fourth_corner import fourth_corner
from cpca.report.plots.venn import commonality

__all__ = ["commonality", "cross_validation", "data", "fourth_corner", "permutations"]
