"""The right of the formula: G and H."""
