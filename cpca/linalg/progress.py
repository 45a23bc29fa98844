"""A progress bar for long runs."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_DELAY = 2.0  # seconds
_IS_NESTED: ContextVar[bool] = ContextVar("is_nested", default=False)


@contextmanager
def progress(total: int | None, what: str) -> Iterator[Callable[[int], Any]]:
    """A function that advances a bar, which appears after two seconds in a terminal or notebook.

    Only the outermost of nested runs has one.
    """
    with _bar(total, what) as advance:
        token = _IS_NESTED.set(True)
        try:
            yield advance
        finally:
            _IS_NESTED.reset(token)


@contextmanager
def _bar(total: int | None, what: str) -> Iterator[Callable[[int], Any]]:
    notebook = "ipykernel" in sys.modules
    if _IS_NESTED.get() or not (notebook or (sys.stderr is not None and sys.stderr.isatty())):
        yield lambda count: None
        return
    bar = None
    done = 0
    start = time.monotonic()

    def advance(count: int) -> None:
        nonlocal bar, done
        done += count
        if bar is not None:
            bar.update(count)
        elif time.monotonic() - start >= _DELAY:
            from tqdm import tqdm

            stream = sys.stdout if notebook else sys.stderr  # Jupyter paints stderr red
            bar = tqdm(total=total, initial=done, desc=what, leave=False, file=stream)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def counted_off(pieces: list[slice], what: str) -> Iterator[slice]:
    """The blocks of a pass, with a bar."""
    with _bar(len(pieces), what) as advance:
        for piece in pieces:
            yield piece
            advance(1)


def each_of(steps: Sequence[T], what: str) -> Iterator[T]:
    """The steps of one call under one bar. Whatever a step does shows no bar of its own."""
    if len(steps) == 1:
        yield from steps
        return
    with progress(len(steps), what) as advance:
        for step in steps:
            yield step
            advance(1)
