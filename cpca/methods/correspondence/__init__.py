"""Correspondence analysis, of a table of counts and of categorical items."""
