"""Arrays only: metrics, bases, reductions, the SVD and rotation. Private."""
