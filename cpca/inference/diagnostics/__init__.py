"""Checks of a fit: influential rows, unequal spread, and slopes that differ between units."""
