"""A factor's coding in any spelling: a name, an object of patsy or formulaic, or a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms import contrasts as formulaic

from cpca.errors import CPCAError, listing, show, suggestion
from cpca.formula.tables.containers import from_foreign, is_foreign
from cpca.formula.tables.labels import is_default, label_text, same_labels

_BY_NAME = {
    "helmert": formulaic.HelmertContrasts,
    **dict.fromkeys(("poly", "polynomial"), formulaic.PolyContrasts),
    **dict.fromkeys(("sum", "deviation"), formulaic.SumContrasts),
    **dict.fromkeys(("treatment", "simple", "dummy"), formulaic.TreatmentContrasts),
    # SPSS and JASP mean Helmert's coding by "difference", so that name is not taken.
    **dict.fromkeys(("diff", "repeated", "sdif"), formulaic.DiffContrasts),
}
_CHOICES = ("helmert", "poly", "sum", "treatment", "diff")


def is_coding_name(name: str) -> bool:
    return name.lower().removeprefix("contr.") in _BY_NAME


def is_coding(value: Any) -> bool:
    """Whether this is a rule that gives contrasts for any levels, or the class of such rules."""
    kind = value if isinstance(value, type) else type(value)
    if issubclass(kind, formulaic.Contrasts) or hasattr(kind, "code_without_intercept"):
        return True
    return value is TRANSFORMS["Treatment"]  # formulaic's stand-in for patsy's is a function


def formulaic_coding(chosen: Any, levels: Sequence[Any], factor: str) -> formulaic.Contrasts:
    """The second argument of `C()`, as the object that formulaic takes."""
    if chosen is None:
        return formulaic.TreatmentContrasts()
    if isinstance(chosen, str):
        return _named(chosen)
    if is_coding(chosen) and callable(chosen):
        chosen = chosen()
    if isinstance(chosen, formulaic.Contrasts):
        return chosen
    if hasattr(chosen, "code_without_intercept"):
        chosen = chosen.code_without_intercept(list(levels))
    if hasattr(chosen, "column_suffixes"):  # patsy's ContrastMatrix
        names = [suffix.strip("[]").lstrip(".") for suffix in chosen.column_suffixes]
        return formulaic.CustomContrasts(chosen.matrix, names=names)
    if is_foreign(chosen):
        chosen = from_foreign(chosen)
    if isinstance(chosen, Mapping) and all(isinstance(c, Mapping) for c in chosen.values()):
        chosen = pd.DataFrame(chosen).fillna(0)
    if isinstance(chosen, pd.DataFrame):
        return _from_table(chosen, levels, factor)
    return formulaic.CustomContrasts(chosen)


def _named(name: str) -> formulaic.Contrasts:
    if not is_coding_name(name):
        raise CPCAError(
            f"{show(name)} is not the name of a coding.{suggestion(name, _BY_NAME)} The names are "
            f"{listing(_CHOICES)}. Give other contrasts as a dict, such as "
            "{'last - first': [-1, 0, 1]}."
        )
    return _BY_NAME[name.lower().removeprefix("contr.")]()


def _from_table(table: pd.DataFrame, levels: Sequence[Any], factor: str) -> formulaic.Contrasts:
    """The levels may label its rows or its columns. Without labels, the rows go by position."""
    wanted = pd.Index([label_text(level) for level in levels])

    def texts(labels: pd.Index) -> pd.Index:
        return pd.Index([label_text(label) for label in labels])

    if same_labels(texts(table.columns), wanted) and not is_default(table.columns):
        if not same_labels(texts(table.index), wanted):
            table = table.T
    if not is_default(table.index):
        if same_labels(texts(table.index), wanted):
            table = table.set_axis(texts(table.index)).loc[wanted]
        elif texts(table.index).isin(wanted).any():
            raise CPCAError(
                f"The contrasts of {factor!r} have the labels {listing(table.index)}, but its "
                f"levels are {listing(levels)}. Give a weight for each level."
            )
    names = None if is_default(table.columns) else list(texts(table.columns))
    return formulaic.CustomContrasts(np.asarray(table, dtype=float), names=names)
