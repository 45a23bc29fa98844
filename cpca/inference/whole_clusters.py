"""Clusters that change places whole, as a ditch does with all its weeks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cpca.engine.external import ExternalAnalysis
from cpca.errors import CPCAError
from cpca.inference.draws import Sampling
from cpca.inference.permutations import Exchange
from cpca.linalg.arrays import Array, dense
from cpca.linalg.groups import crossed, like_rows


def in_clusters(analysis: ExternalAnalysis, exchange: Exchange, clusters: Array) -> Exchange:
    """Rows correspond by the terms that all clusters share, such as time, and then by order."""
    problem, design, sizes = analysis.problem, analysis.rows.design, np.bincount(clusters)
    Sampling(problem.repeats, exchange.strata, clusters)  # which checks the strata
    if exchange.series is not None or not exchange.equal_var:
        raise CPCAError("clusters= goes with neither series= nor equal_var=False. Use Error().")
    if np.ptp(sizes) or np.ptp(problem.repeats) or analysis.rows.metric.singular:
        raise CPCAError(
            "Only clusters with the same number of rows can change places whole. For clusters "
            "of any size, name them in Error() and leave out clusters=."
        )
    shared = np.zeros(len(clusters), int)
    for term in (term for term in design.terms if len(term.columns)):
        codes = like_rows(dense(design.matrix[:, term.columns.start : term.columns.stop]))
        held = codes[np.lexsort((codes, clusters))].reshape(len(sizes), -1)
        shared = crossed(shared, codes) if np.all(held == held[0]) else shared
    places = np.empty(len(clusters), int)
    places[np.lexsort((shared, clusters))] = np.tile(np.arange(sizes[0]), len(sizes))
    return replace(exchange, clusters=clusters, places=places)
