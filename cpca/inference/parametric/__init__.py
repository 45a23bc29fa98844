"""Tests and intervals from the F and t distributions."""
