"""Summaries, plots and export. They format what they are given, and estimate nothing."""
