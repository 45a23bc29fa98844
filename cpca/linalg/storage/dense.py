"""Dense data: an array of our own, or a large one that is borrowed from the caller."""

from __future__ import annotations

from cpca.linalg.arrays import Array
from cpca.linalg.storage.base import Storage
from cpca.linalg.storage.borrowed import Borrowed


class DenseStorage(Storage):
    kind = "dense"

    def suspect_rows(self) -> Array:
        if isinstance(self.array, Borrowed):
            return self.array.suspect_rows()
        return super().suspect_rows()
