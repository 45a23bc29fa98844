"""The bootstrap, split halves and cross-validation, and their stand-ins for Dask data."""
