"""What users hold of a part's components: all their tables, a rotation and the plots."""

from __future__ import annotations

from cpca.results.component_fits import ComponentFits
from cpca.results.component_follow_ups import ComponentFollowUps
from cpca.results.component_resampling import ResampledComponents
from cpca.results.plotted_components import PlottedComponents


class Components(ComponentFits, ComponentFollowUps, ResampledComponents, PlottedComponents):
    """The generalised SVD of a part, U D V' with U'KU = V'LV = I.

    After a rotation, `scores @ loadings.T` is unchanged, and each component's `ss` is that of its
    loadings.
    """
