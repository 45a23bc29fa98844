"""Permutation, bootstrap, cross-validation and multivariate tests. Private."""
