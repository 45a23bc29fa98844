"""The components of a fit with gaps, which predict nothing that the fit itself leaves open."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cpca.arguments import NewData
from cpca.methods.available.tables import GapLabeller, predictions
from cpca.results.components import Components


class GapComponents(Components):
    """`Components` of responses with gaps. A fit is NaN where a response lacks the whole group."""

    _labels: GapLabeller

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The model's fit with this part cut to these components, in the data's units."""
        return super().fittedvalues.mask(np.isnan(predictions(self._labels, None).to_numpy()))

    def predict(self, new: NewData | None = None) -> pd.DataFrame:
        """`fittedvalues` for new rows, and NaN where a response's gaps leave a value open.

        Args:
            new: A table or a dict with the variables of the row design.

        Returns:
            A line for each row and a column for each response.
        """
        return super().predict(new).mask(np.isnan(predictions(self._labels, new).to_numpy()))
