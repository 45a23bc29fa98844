"""Small real data sets for the examples. `credit(name)` gives the source of each."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from cpca.errors import CPCAError, listing, suggestion

__all__ = ["credit", "load", "names"]

_HERE = Path(__file__).parent
_FOLDER = _HERE / "data" if (_HERE / "data").is_dir() else _HERE.parent / "data"  # wheel, or clone
_INDEX = {
    "cems": "student",
    "cems_schools": "school",
    "doubs": "site",
    "dune": "site",
    "growth": "subject",
    "growth_long": None,
    "mite": "site",
    "nishisato_sheu": "subject",
    "obrien_kaiser": "subject",
    "obrien_kaiser_columns": "response",
    "pyrifos": None,
    "shoplifting": None,
    "worksurv": None,
}
_CATEGORIES = {
    "dune": {
        "Moisture": [1, 2, 4, 5],
        "Manure": [0, 1, 2, 3, 4],
        "Use": ["Hayfield", "Haypastu", "Pasture"],
    },
    "mite": {"Shrub": ["None", "Few", "Many"]},
    "obrien_kaiser": {"treatment": ["control", "A", "B"]},
    "obrien_kaiser_columns": {"phase": ["pre", "post", "fup"], "hour": [1, 2, 3, 4, 5]},
    "pyrifos": {"dose": [0, 0.1, 0.9, 6, 44], "week": [-4, -1, 0.1, 1, 2, 4, 8, 12, 15, 19, 24]},
    "shoplifting": {
        "age": ["<12", "12-14", "15-17", "18-20", "21-29", "30-39", "40-49", "50-64", "65+"]
    },
}


def names() -> list[str]:
    """List the example data sets.

    Returns:
        The names that `load()` accepts.

    Examples:
        >>> from cpca import datasets
        >>> "dune" in datasets.names()
        True
    """
    return list(_INDEX)


def load(name: str) -> pd.DataFrame:
    """Load an example data set.

    Args:
        name: One of `names()`. `credit(name)` describes it.

    Returns:
        A new copy of its table.

    Examples:
        >>> from cpca import datasets
        >>> datasets.load("growth").shape
        (27, 5)
    """
    options = {"keep_default_na": False, "na_values": [""], "index_col": _INDEX[_known(name)]}
    frame = pd.read_csv(_FOLDER / f"{name}.csv", **options)
    for column, levels in _CATEGORIES.get(name, {}).items():  # type: ignore[attr-defined]
        frame[column] = pd.Categorical(frame[column], levels, ordered=True)
    return frame.copy()  # in a few blocks, or pandas warns when a column is added


def credit(name: str) -> str:
    """What a data set holds, who collected it, and under which licence it is passed on.

    Args:
        name: One of `names()`.

    Returns:
        That description, as text.

    Examples:
        >>> from cpca import datasets
        >>> text = datasets.credit("dune")
    """
    sections = (_FOLDER / "README.md").read_text(encoding="utf-8").split("\n## ")[1:]
    return next(s for s in sections if _known(name) in s.splitlines()[0].split(", ")).strip()


def _known(name: str) -> str:
    if not isinstance(name, str) or name not in _INDEX:
        raise CPCAError(
            f"There is no data set {name!r}.{suggestion(name, _INDEX)} Choose from "
            f"{listing(_INDEX, 20)}."
        )
    return name
