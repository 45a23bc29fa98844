"""What users hold of a part's components: all their tables, a rotation and the plots."""

from __future__ import annotations

from cpca.results.component_fits import ComponentFits
from cpca.results.component_follow_ups import ComponentFollowUps
from cpca.results.component_resampling import ResampledComponents
from cpca.results.plotted_components import PlottedComponents


class Components(ComponentFits, ComponentFollowUps, ResampledComponents, PlottedComponents):
    """The principal components of one part of the data.

    `loadings` say what each component means, `proportion` how large it is, and `scores` where each
    row lies on it. `plot()` draws them, `rotate()` makes them easier to read, and `bootstrap()`
    gives intervals.

    They are the generalised SVD U D V' of the part, with U'KU = V'LV = I for the metrics K and L.
    After a rotation, `scores @ loadings.T` is unchanged, and each component's `ss` is that of its
    loadings.
    """
