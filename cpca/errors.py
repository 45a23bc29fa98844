"""The one error, the one warning, and helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep


class CPCAError(ValueError):
    """A refusal. The message names the offender and the remedy."""


class NotFitted(CPCAError, AttributeError):
    """A result that this fit does not have, so that `hasattr` says no."""


class UnknownKeyword(CPCAError, TypeError):
    """A keyword that the call does not take. Python itself would raise a TypeError."""


class CPCAWarning(UserWarning):
    """Something that changes how a result should be read."""


def caller() -> tuple[FrameType, int]:
    """The frame of the user's code that called into the package, and its level for a warning."""
    frame: Any = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    return frame, level


def warn(message: str) -> None:
    warnings.warn(message, CPCAWarning, stacklevel=caller()[1])


def show(item: Any) -> str:
    """A label or value as a user would type it. A table or a fit is only named."""
    if hasattr(item, "_repr_html_"):
        return f"a {type(item).__name__}"
    if isinstance(item, tuple):
        return "(" + ", ".join(map(show, item)) + ")"
    return repr(shorten(str(item), 60)) if isinstance(item, str) else str(item)


def shorten(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(items: Iterable[Any], most: int = 5) -> str:
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + more


def counted(number: float, noun: str) -> str:
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def suggestion(name: str, known: Iterable[Any]) -> str:
    names = {str(k).lower(): str(k) for k in islice(known, 20_000)}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def check_choice(argument: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | numbers.Integral | np.bool_ | None) or value not in choices:
        raise CPCAError(f"{argument} must be one of {listing(choices, 12)}, not {show(value)}.")


def check_count(argument: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise CPCAError(
            f"{argument} must be a whole number of at least {least}, not {show(value)}."
        )
    return int(value)


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn a failure of user-supplied code or data into a refusal that says where it arose."""
    try:
        yield
    except (CPCAError, Warning):
        raise
    except Exception as error:
        reason = shorten((str(error).strip().splitlines() or [""])[0], 200)
        raise CPCAError(f"{what}: {reason} ({type(error).__name__}).") from error


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.split(".")[0]
        package = {"sklearn": "scikit-learn"}.get(name, name.replace("_", "-"))
        raise CPCAError(
            f"This needs {package}, which is in the '{extra}' extra. Run: "
            f"{sys.executable or 'python'} -m pip install {package}"
        ) from error


def check_level(alpha: Any) -> float:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise CPCAError(f"alpha must lie between 0 and 1, such as 0.05, not {show(alpha)}.")
    return float(alpha)


def check_tolerance(tol: Any) -> float:
    if not isinstance(tol, numbers.Real) or not float(tol) > 0:
        raise CPCAError(f"tol must be a positive number, not {show(tol)}.")
    return float(tol)
