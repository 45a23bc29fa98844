"""The types of the public arguments, so that an editor shows what each one takes."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:

    class Axes(Protocol):
        """matplotlib's Axes, which is imported only to draw."""


class ForeignTable(Protocol):
    """A Polars, Arrow or Dask table. Naming those classes would import them."""

    @property
    def columns(self) -> object: ...


FilePath: TypeAlias = str | os.PathLike[str]
TableLike: TypeAlias = pd.DataFrame | ForeignTable | Mapping[Any, Any] | np.ndarray | FilePath
VectorLike: TypeAlias = pd.Series | ArrayLike
MatrixLike: TypeAlias = pd.DataFrame | VectorLike | sparse.sparray | sparse.spmatrix | ForeignTable
NewData: TypeAlias = TableLike | pd.Series  # a Series is one row
NameOrVector: TypeAlias = str | VectorLike  # the name of a column, or one entry a row
Groups: TypeAlias = NameOrVector | Sequence[str] | pd.DataFrame  # several are combined
Series: TypeAlias = bool | NameOrVector  # each row's time, or True if the rows are in order
Names: TypeAlias = str | int | Sequence[str | int]  # of one column or several
LabelsLike: TypeAlias = pd.Index | pd.Series | pd.DataFrame | Sequence[Hashable]
Spellings: TypeAlias = str | float | Sequence[str | float] | Mapping[str, Any]  # or by column
Subset: TypeAlias = str | VectorLike | pd.Index | Sequence[Hashable]  # a query, a mask or labels
Context: TypeAlias = Mapping[str, object]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
PermutationsLike: TypeAlias = int | ArrayLike  # how many, or one in each row

TermLabels: TypeAlias = str | Sequence[str]  # terms, "Residual" or "Total"
ByItem: TypeAlias = TermLabels | Mapping[str, TermLabels]  # the same for all items, or for each
TestType: TypeAlias = Literal[1, 2, 3]
SSType: TypeAlias = Literal[1, 2, 3, "simultaneous"]
DropOrRaise: TypeAlias = Literal["drop", "raise"]
Missing: TypeAlias = Literal["drop", "raise", "impute"]
MissingResponses: TypeAlias = Literal["drop", "raise", "impute", "available"]
Penalty: TypeAlias = float | Literal["cv"]
PenaltiesLike: TypeAlias = Penalty | Sequence[float] | Mapping[str, float]
Robust: TypeAlias = Literal["huber", "bisquare"]
Centring: TypeAlias = bool | Literal["rows", "both"]
Monotone: TypeAlias = bool | Literal["common"]
RotationMethod: TypeAlias = Literal[
    "varimax", "quartimax", "promax", "oblimin", "procrustes", "shapes", "oblique_shapes"
]
Alignment: TypeAlias = Literal["procrustes", "sign"]
Adjustment: TypeAlias = Literal["holm", "bonferroni", "fdr", "none"]
ContrastAdjustment: TypeAlias = Literal["holm", "bonferroni", "fdr", "none", "tukey", "dunnett"]
ResponseAdjustment: TypeAlias = Literal["maxT", "fdr", "holm", "bonferroni", "none"]
Correction: TypeAlias = Literal["sqrt", "lingoes", "cailliez"]
Distance: TypeAlias = str | Callable[..., object]  # a name, "precomputed", or a function
Aggregate: TypeAlias = Literal["mean", "median"]
Factors: TypeAlias = str | Sequence[str]  # variables of the designs
# By the name of each contrast: a weight for every level, or for some levels by name.
ContrastWeights: TypeAlias = Mapping[str, VectorLike | Mapping[Any, float]] | pd.DataFrame
NamedContrasts: TypeAlias = ContrastWeights | Literal["poly"]
ContrastKind: TypeAlias = Literal["pairwise", "reference", "poly"]
Interaction: TypeAlias = ContrastKind | Sequence[ContrastKind | ContrastWeights]  # for each factor
Reference: TypeAlias = Hashable | Mapping[str, Hashable]  # a level, or one for each factor
PermutedSide: TypeAlias = Literal["rows", "cols", "both"]
PreferenceKind: TypeAlias = Literal["btc", "thl", "wvm"]
PLSMethod: TypeAlias = Literal["svd", "w2a", "regression"]
Mode: TypeAlias = Literal["A", "B"]
Coordinates: TypeAlias = Literal["principal", "standard"]
