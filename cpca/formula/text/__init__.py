"""The words of a formula, before any data are read."""
