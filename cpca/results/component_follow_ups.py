"""What else can be asked of a set of components. Each method delegates."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from cpca.arguments import (
    Context,
    Groups,
    MatrixLike,
    PermutationsLike,
    Seed,
    Series,
    TableLike,
)
from cpca.errors import CPCAError, check_choice
from cpca.formula.designs.variables import Namespace
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.scope import Scope
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.table import Table
from cpca.inference.diagnostics.component_influence import component_influence
from cpca.linalg.arrays import check_in_memory
from cpca.linalg.metrics import Diagonal, Metric
from cpca.report.plots.options import BiplotScaling
from cpca.results.circularity import circular_variables
from cpca.results.component_tables import ComponentTables
from cpca.results.envfit import envfit_table, further_variables
from cpca.results.means import means_table
from cpca.results.regression import Regression, regression
from cpca.results.scalings import scaling_of


class ComponentFollowUps(ComponentTables):
    def influence(self) -> pd.DataFrame:
        """What leaving out each row would do to the components.

        Weights, scales and metrics are held fixed.

        Returns:
            A line for each row. Under each component, and under `"All"` of them together,
            `ss_change` is the change in the sum of squares, and `angle` how far the loadings turn,
            in degrees.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> turns = res.components(2).influence()["All"]["angle"]
        """
        if self._rotation.method:
            raise CPCAError("Influence belongs to unrotated components. Take it before rotate().")
        changes = component_influence(self._gsvd)
        columns = pd.MultiIndex.from_product([[*self._names, "All"], changes._fields])
        return self._labels.by_row(np.stack(changes, axis=2).reshape(-1, len(columns)), columns)

    def envfit(
        self,
        variables: str,
        data: TableLike | None = None,
        *,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
        context: Context | None = None,
        scaling: BiplotScaling = "correlation",
    ) -> pd.DataFrame:
        """How well each further variable follows `wa_scores`, as vegan's `envfit`.

        A number gets the direction in which it rises fastest, and a factor the share of the scores'
        spread that lies between its levels. Pass the table, or some of its lines, to `plot()`.

        Args:
            variables: Names or expressions joined by `+`.
            data: Their table. The default is the model's own.
            permutations: How many, or a matrix with one permutation in each row.
            strata: Groups within which the permutation stays. `Error()` units are respected too.
            clusters: Groups, such as subjects, whose rows stay together.
            series: The variable that orders a series, whose rows are only shifted in a circle.
            equal_var: False allows for groups that differ in spread, and for effects that differ
                among `Error()` units.
            seed: A number that makes the draws repeatable.
            context: Names for the formula. The default is the caller's scope.
            scaling: That of the scores, as in `coordinates()`. By default all the axes have the
                same spread, as in vegan's scaling 2. With `"distance"` they keep their own, which
                changes the directions and a factor's R².

        Returns:
            A line for each variable, with its `rsquared`, its permutation `PR(>F)`, and for a
            number the direction, in a column for each component.

        Examples:
            >>> from cpca import cpca, datasets
            >>> pca = cpca("hellinger(species) ~ 1", datasets.load("dune")).fit().components(2)
            >>> table = pca.envfit("A1 + Management", seed=1)
        """
        design = self._labels.permutation_design(
            permutations, seed, strata, clusters, series, equal_var
        )
        encoded, names = further_variables(self._labels, len(self), variables, data, context)
        circular = circular_variables(self._labels.study, self._gsvd.part, encoded, names)
        factors = scaling_of(self._gsvd.analysis, self, list(self._names), scaling).rows
        return envfit_table(self._gsvd, self.wa_scores * factors, encoded, circular, design)

    def means(self, *factors: str, alpha: float = 0.05) -> pd.DataFrame:
        """The marginal means of the rows' scores, with intervals.

        For some terms of a larger model, the scores are those of ASCA+: the terms' own effects, in
        sum-to-zero coding, plus the residuals. In a balanced design these are the `wa_scores`. The
        intervals take the components as given, so they are no test of the part's own terms.

        The scores are in standard units; times √`eigenvalues` they are in the data's. The axes are
        this part's own. For those of ASCA+ in an unbalanced design, code each factor as
        `C(a, Sum)`, and take the components with `typ="simultaneous"`.

        Args:
            *factors: Variables of the rows, which need not be in the design.
            alpha: One less the intervals' level.

        Returns:
            A line for each combination of their levels and each component, with its `mean`, `se`
            and `df`, and the interval from `lower` to `upper`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ Use + Management", datasets.load("dune")).fit()
            >>> table = res.components(2, "Management", typ=3).means("Management")
        """
        return means_table(self._score_margins(list(self._names)), factors, alpha)

    def regress(
        self,
        design: str | MatrixLike,
        on: Literal["u", "scores", "v", "loadings", "g_weights", "h_weights"] = "u",
        *,
        data: TableLike | None = None,
        context: Context | None = None,
    ) -> Regression:
        """Regress the scores, or another of the tables, on further variables.

        That shows what a component goes with. The fit's own weights are used.

        Args:
            design: The right side of a formula, or a matrix.
            on: `"u"`, `"scores"`, `"v"`, `"loadings"`, `"g_weights"` or `"h_weights"`.
            data: The design's variables. The default is the model's own table for that side.
            context: Names for the formula. The default is the caller's scope.

        Returns:
            A `Regression`, with `params`, `rsquared`, `fittedvalues` and `resid`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> shares = res.components(2).regress("Use", on="scores").rsquared
        """
        check_choice("on", on, ("u", "scores", "v", "loadings", "g_weights", "h_weights"))
        target = getattr(self, on)
        study = self._labels.study
        analysis = self._gsvd.analysis
        check_in_memory(target, "regress()")
        metric: Metric = Diagonal(len(target))
        table = Table(pd.DataFrame(index=target.index))
        rows = Individuals(Axis(target.index, "responses"))
        if on in ("u", "scores"):
            table = study.table
            rows = Individuals(study.rows, study.counts)
            metric = analysis.rows.metric
        elif on in ("v", "loadings"):
            table = study.columns
            rows = Individuals(study.cols)
            metric = analysis.cols.metric
        scope = Scope.capture(design if isinstance(design, str) else "", context)
        return regression(
            target, design, data, Namespace(table, rows, scope), metric, study.reserved
        )
