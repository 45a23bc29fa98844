"""What every object that users hold has in common."""

from __future__ import annotations

import inspect
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from cpca.arguments import FilePath, Seed
from cpca.errors import CPCAError
from cpca.report.export import export
from cpca.report.keywords import explaining_keywords
from cpca.report.spellings import missing_attribute
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions


def _detaching(function: Any) -> Any:
    @wraps(function)
    def detached(*arguments: Any, **options: Any) -> Any:
        value = function(*arguments, **options)
        if isinstance(value, pd.DataFrame):
            value.columns = value.columns.copy()
        if isinstance(value, pd.DataFrame | pd.Series):
            value.index = value.index.copy()
        return value

    return detached


class Shown(ABC):
    """Read-only, and displayed as its summary."""

    # What to write in place of another library's name. A class inherits those of its parents.
    _spellings: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls) -> None:
        """Every table that a public member returns gets labels of its own.

        pandas shares one Index among the tables built from it, and an Index can be renamed in
        place. That would reach the results, and every other table that they return.
        """
        for name, member in list(vars(cls).items()):
            if isinstance(member, property) and not name.startswith("_"):
                setattr(cls, name, property(_detaching(member.fget), doc=member.__doc__))
            elif inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, _detaching(explaining_keywords(member)))

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        # Only a pickle from before `__reduce__` recorded the version comes without arguments.
        if not arguments and not options:
            raise _other_version(cls, "0.2.0 or earlier")
        return super().__new__(cls)

    def __reduce__(self) -> tuple[Any, ...]:
        """The version is checked first, before anything that may since have moved is looked up."""
        return _unpickled, (_version(), type(self)), vars(self)

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"{type(self).__name__} is read-only, so {name!r} cannot be set.")
        super().__setattr__(name, value)

    if not TYPE_CHECKING:  # or mypy would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or hasattr(type(self), name):
                # Python comes here too when a property has refused. Let that say why.
                return object.__getattribute__(self, name)
            spellings = {}
            for kind in reversed(type(self).__mro__):
                spellings |= vars(kind).get("_spellings", {})
            raise missing_attribute(self, name, spellings)

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def _version() -> str:
    return str(sys.modules["cpca"].__version__)


def _unpickled(version: str, kind: type[Shown]) -> Shown:
    """Pickles name this function, so it must keep its name and its place."""
    if version != _version():
        raise _other_version(kind, version)
    return object.__new__(kind)


def _other_version(kind: type, version: str) -> CPCAError:
    return CPCAError(
        f"This {kind.__name__} was pickled by cpca {version}, and this is {_version()}. A pickle "
        "opens only in the version that made it. Fit the model again, or open it there and "
        "export() its tables."
    )


class Reported(Shown):
    """A result with tables to export."""

    @abstractmethod
    def _tables(self) -> dict[str, Any]: ...

    @abstractmethod
    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary: ...

    def summary(self, *, full: bool = False, permutations: int = 0, seed: Seed = None) -> Summary:
        """What was fitted and its main results, to print or to show in Jupyter.

        Args:
            full: True prints every table, and False only the main ones.
            permutations: How many permutations to draw, for a result that has a
                `permutation_test()`. Their p-values then stand in the table of tests.
            seed: A number that makes those draws repeatable.

        Returns:
            A `Summary`, which also has `as_text()`, `as_html()`, `as_latex()` and `tables`.

        Examples:
            >>> from cpca import cancorr, datasets
            >>> res = cancorr("pho + nit ~ dfs + alt", datasets.load("doubs")).fit()
            >>> text = res.summary(permutations=99, seed=1).as_text()
        """
        return self._summary(SummaryOptions(full=full, permutations=permutations, seed=seed))

    def export(self, path: FilePath, **more: pd.DataFrame | pd.Series) -> Path:
        """Write the summary and all tables, whole or not at all.

        Args:
            path: An `.xlsx` workbook, an `.html` report, or a folder for CSV files. A file, or the
                files of an earlier export's folder, are replaced and keep their permissions. A
                write-protected file is refused, and so is a folder that holds anything else.
            **more: Further tables by name, such as `permutation=res.permutation_test()`. A name
                that Excel or Windows forbids is adapted, and the exported summary says how.
                The name of a built-in table replaces that, as in `anova=res.anova(typ=2)`.

        Returns:
            The absolute path of the file or folder.

        Examples:
            >>> from tempfile import TemporaryDirectory
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> with TemporaryDirectory() as folder:
            ...     path = res.export(f"{folder}/report.html", influence=res.influence())
        """
        for name, table in more.items():
            if not isinstance(table, pd.DataFrame | pd.Series):
                raise CPCAError(
                    f"{name}= must be a DataFrame or a Series. Components and bootstraps have an "
                    "export() of their own."
                )
        return export(path, self._summary(), self._tables() | more)

    def _named(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}


class Tables(Shown):
    """A record of tables, shown one under another."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if not isinstance(value, pd.DataFrame | pd.Series):
            return value
        return _detaching(value.copy)()

    def _summary(self) -> Summary:
        tables = {name: pd.DataFrame(table).iloc[:20] for name, table in vars(self).items()}
        return Summary(type(self).__name__, {"Tables": ", ".join(tables)}, tables)
