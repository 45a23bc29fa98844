"""One progress bar for a call that makes several permutation tests."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from cpca.linalg.progress import progress


def tests_progress(count: int) -> AbstractContextManager[Callable[[int], Any]]:
    """A single test keeps its own bar, which counts its permutations."""
    return progress(count, "tests") if count > 1 else nullcontext(lambda done: None)
