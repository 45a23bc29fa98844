"""Analyses of distances: distance-based RDA and PERMANOVA."""
