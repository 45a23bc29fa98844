"""Matrices, with no statistics: storage, metrics, bases, the SVD and rotations."""
