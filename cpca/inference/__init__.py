"""Permutation, the bootstrap, cross-validation and classical tests, on arrays."""
