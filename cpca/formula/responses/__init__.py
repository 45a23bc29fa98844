"""The left of the formula: Z."""
