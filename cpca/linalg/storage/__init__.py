"""The data matrix, however it is held: dense, sparse or by Dask, behind one interface."""
