"""`cpca(ridge=...)`: regularised constrained principal component analysis."""
