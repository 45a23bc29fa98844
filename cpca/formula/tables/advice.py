"""Messages from a call that the user did not write, reworded for the call that they did."""

from __future__ import annotations

import inspect
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from cpca.errors import CPCAError, CPCAWarning
from cpca.io.reader import read_table


def arguments_named(message: str, function: Callable[..., Any]) -> list[str]:
    """The arguments of `function` that the message writes as `name=`."""
    parameters = inspect.signature(function).parameters
    return [name for name in dict.fromkeys(re.findall(r"(\w+)=", message)) if name in parameters]


@contextmanager
def reworded(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the package's refusals and warnings through `reword`."""
    # Recording the warnings would change the filters, and lose those of other threads, in which
    # scikit-learn may be fitting other folds.
    shown = warnings.showwarning
    threads = {threading.get_ident()}

    def show(message: Any, category: type[Warning], *place: Any, **options: Any) -> None:
        if category is CPCAWarning and threading.get_ident() in threads:
            message.args = (reword(str(message)),)
        shown(message, category, *place, **options)

    warnings.showwarning = show
    try:
        yield
    except (CPCAError, CPCAWarning) as error:  # a filter may have made the warning an error
        error.args = (reword(str(error)),)
        raise
    finally:
        threads.clear()
        if warnings.showwarning is show:
            warnings.showwarning = shown


def advising_read_table() -> AbstractContextManager[None]:
    """For reading a file in a call that has none of the reader's own arguments."""

    def reword(message: str) -> str:
        advised = arguments_named(message, read_table)
        if not advised:
            return message
        return (
            f"{message} Do that in read_table(path, {advised[0]}=...), and pass the table that it "
            "returns in place of the path."
        )

    return reworded(reword)
