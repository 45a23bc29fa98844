"""The Python code inside a formula, and what it learns from the analysed rows."""
