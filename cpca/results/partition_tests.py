"""The tests that every fitted partition offers. Each method delegates."""

from __future__ import annotations

from typing import Literal

import pandas as pd

from cpca.arguments import (
    Adjustment,
    Factors,
    Groups,
    PermutationsLike,
    PermutedSide,
    ResponseAdjustment,
    Seed,
    Series,
    TermLabels,
    TestType,
)
from cpca.engine.limits import Offer, check_offered
from cpca.errors import CPCAError, check_choice, check_count, check_level, show, warn
from cpca.inference.permutation.forward_selection import (
    testers_for_column_selection,
    testers_for_selection,
)
from cpca.inference.permutation.hypotheses import testers_for
from cpca.results.dispersion_tables import dispersion_table, distance_table
from cpca.results.effect_tables import comparison_table
from cpca.results.follow_up_tables import response_table
from cpca.results.inference_tables import permutation_table, selection_table
from cpca.results.pairwise_tables import pairwise_table
from cpca.results.partition_base import PartitionBase
from cpca.results.term_labels import selection_of


class TestedPartition(PartitionBase):
    def permutation_test(
        self,
        by: Literal["model", "term", "component"] = "term",
        *,
        typ: TestType = 1,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        side: PermutedSide | None = None,
        seed: Seed = None,
        rows: TermLabels | None = None,
        cols: TermLabels | None = None,
    ) -> pd.DataFrame:
        """Permutation p-values. The `scheme` column says how each was found, or why there is none.

        Args:
            by: `"model"`, `"term"` or `"component"`.
            typ: The reduced model of a term: the earlier terms (1), those that do not contain it
                (2), or all others (3).
            permutations: How many, or a matrix with one permutation in each row. Where there are
                few distinct ones, all are taken. `min_p` is the least p that could be reached.
            strata: A column name, several, or a vector. Permutation stays within its groups. It
                refers to the rows, unless `side="cols"`.
            clusters: Groups, such as subjects, whose rows stay together. They take the place of
                any `Error()` terms. Clusters of one size change places row for row, and every F
                has the residual for its error. Otherwise they change places for a term between
                them, and each gets a random sign for a term within them.
            series: For a series or a transect, which is only shifted in a circle: the variable that
                orders the rows, or True for their own order.
            equal_var: False gives a studentised test, for groups that may differ in spread and
                for effects that may differ among `Error()` units.
            side: `"rows"`, `"cols"`, or `"both"` for the larger p. The default is `"both"` where
                `ca()` crosses a row term with a column term, and otherwise `"rows"`.
            seed: A number that makes the draws repeatable.
            rows: With `by="model"` or `"component"`, the part to test.
            cols: Likewise.

        Returns:
            A line for each test. `df` is the part's row df times its column df, and `sum_sq` its
            sum of squares. `F` is scaled by `df_num` and `df_den`, which a paper reports, but
            `PR(>F)` comes from the permutations. `scheme` says what was permuted, and `min_p` is
            the least p that they could give. Under `Error()`, `error` names the error line.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> table = res.permutation_test(seed=1)
        """
        analysis = self._partitioned
        permuted = "cols" if side == "cols" else "rows"
        design = self._labels.permutation_design(
            permutations, seed, strata, clusters, series, equal_var, permuted
        )
        testers = testers_for(analysis, side, design.with_matched_clusters(analysis))
        return permutation_table(testers, by, typ, rows, cols)

    def pairwise_test(
        self,
        factors: Factors | None = None,
        *,
        adjust: Adjustment = "holm",
        permutations: int = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
        cols: TermLabels | None = None,
        by: Factors | None = None,
        factor: Factors | None = None,
    ) -> pd.DataFrame:
        """A permutation test of each pair of levels, or of cells, on those rows alone.

        A pair is adjusted for the terms that contain no factor in which it differs. Under
        `Error()` or `clusters=`, each pair is tested within the units or between them, as its
        own rows require.

        Args:
            factors: A factor of the row model. With a list of them, the pairs are of their cells.
            adjust: `"holm"`, `"bonferroni"`, `"fdr"` or `"none"`, within each level of `by`.
            permutations: How many to draw for each pair.
            strata: Groups within which the permutation stays.
            clusters: Groups, such as subjects, whose rows stay together.
            series: The variable that orders a series, whose rows are only shifted in a circle.
            equal_var: False allows for groups that differ in spread, and for effects that differ
                among `Error()` units.
            seed: A number that makes the draws repeatable.
            cols: The column terms within which to test.
            by: A variable of the rows, or several. The pairs are tested within each level.
            factor: Another name for `factors`.

        Returns:
            A line for each level of `by` and each pair, with its `F`, its `rsquared` among those
            rows, `PR(>F)` and the adjusted `p_adj`. The other columns are those of
            `permutation_test()`. A cell without rows is in no pair.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ Management", datasets.load("dune")).fit()
            >>> table = res.pairwise_test("Management", seed=1)
            >>> long = datasets.load("growth_long")
            >>> res = cpca("distance ~ sex * C(age) + Error(subject)", long).fit()
            >>> at_each_age = res.pairwise_test("sex", by="age", seed=1)
        """
        compared = factor if factors is None else factors
        if compared is None or (factors is not None and factor is not None):
            raise CPCAError("Name the factors to compare, once, as in pairwise_test('group').")
        check_offered(Offer.PARTITION, self._analysis.traits, "pairwise_test()")
        design = self._labels.permutation_design(
            permutations, seed, strata, clusters, series, equal_var
        )
        return pairwise_table(self._labels, compared, by, cols, adjust, design)

    def response_tests(
        self,
        rows: TermLabels | None = None,
        *,
        adjust: ResponseAdjustment = "maxT",
        typ: TestType = 1,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Which responses carry some row terms, by default all: a permutation test of each.

        Args:
            rows: A term or a list of terms, tested together.
            adjust: `"maxT"` holds the chance of any false finding, and allows for the responses'
                correlations. `"fdr"` holds their expected share. `"holm"`, `"bonferroni"` and
                `"none"` are the others.
            typ: The terms are adjusted for the earlier terms (1), for those that do not contain
                them (2), or for all others (3).
            permutations: How many, or a matrix with one permutation in each row.
            strata: Groups within which the permutation stays.
            clusters: Groups, such as subjects, whose rows stay together.
            series: The variable that orders a series, whose rows are only shifted in a circle.
            equal_var: False allows for groups that differ in spread, and for effects that differ
                among `Error()` units.
            seed: A number that makes the draws repeatable.

        Returns:
            A line for each response, with its `F` on `df_num` and `df_den`, the share `rsquared`
            that the terms explain, the permutation `PR(>F)` and the adjusted `p_adj`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ Management", datasets.load("dune")).fit()
            >>> table = res.response_tests(seed=1)
        """
        check_offered(Offer.PARTITION, self._analysis.traits, "response_tests()")
        design = self._labels.permutation_design(
            permutations, seed, strata, clusters, series, equal_var
        )
        return response_table(self._labels, rows, typ, adjust, design)

    def dispersion(
        self, group: Groups, center: Literal["centroid", "median"] = "centroid"
    ) -> pd.DataFrame:
        """Each row's distance to the centre of its group, after any conditions (Anderson 2006).

        These are the `distances` of vegan's `betadisper`, without `bias.adjust`. The F of
        `dispersion_test()` is their one-way ANOVA, but its p allows for the bias: a row helps to
        place its own centre, which shortens the distances in a group of n by √((n - 1)/n).
        Where the groups hold whole `Error()` units, that test measures the units' means instead.

        Args:
            group: A column name, several, or a vector.
            center: `"centroid"`, or the spatial `"median"`, which is vegan's default.

        Returns:
            A line for each row, with its `group` and its `distance`. Weights, and the row totals
            of counts, are precisions: the centre is weighted, and each distance is multiplied by
            the root of its row's weight over the mean weight.

        Examples:
            >>> from cpca import datasets, dbrda
            >>> res = dbrda("species ~ Management", datasets.load("dune")).fit()
            >>> table = res.dispersion("Management")
            >>> means = table.groupby("group", observed=True)["distance"].mean()
        """
        check_offered(Offer.DISPERSION, self._partitioned.traits, "dispersion()")
        return distance_table(self._labels, group, center)

    def dispersion_test(
        self,
        group: Groups,
        center: Literal["centroid", "median"] = "centroid",
        *,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
        pairwise: bool = False,
        adjust: Adjustment = "holm",
    ) -> pd.DataFrame:
        """Whether groups differ in spread: a one-way F on the distances to each group's centre.

        F is that of vegan's `betadisper`. The table's `attrs["distances"]` holds each group's mean,
        and `dispersion()` gives each row's. Under `Error()`, F is that of a repeated-measures ANOVA
        of the distances. The p-value is corrected for the shorter and
        correlated distances of small groups. For it, a group of two rows is one observation.

        Args:
            group: A column name, several, or a vector.
            center: `"centroid"`, or the spatial `"median"`, which resists outliers.
            permutations: How many, or a matrix with one permutation in each row.
            strata: Groups within which the permutation stays.
            clusters: Groups, such as subjects, whose rows stay together.
            series: The variable that orders a series, whose rows are only shifted in a circle.
            equal_var: False allows for groups that differ in spread, and for effects that differ
                among `Error()` units.
            seed: A number that makes the draws repeatable.
            pairwise: True tests each pair of groups, on the distances of those two alone.
            adjust: For the pairs: `"holm"`, `"bonferroni"`, `"fdr"` or `"none"`.

        Returns:
            One line, with the columns of `permutation_test()`. With `pairwise=True`, a line for
            each pair, with the `difference` of its mean distances, its `F`, which is the square
            of vegan's t, `PR(>F)` and the adjusted `p_adj`.

        Examples:
            >>> from cpca import datasets, dbrda
            >>> res = dbrda("species ~ Management", datasets.load("dune")).fit()
            >>> table = res.dispersion_test("Management", seed=1)
            >>> pairs = res.dispersion_test("Management", pairwise=True, seed=1)
        """
        check_offered(Offer.DISPERSION, self._partitioned.traits, "dispersion_test()")
        design = self._labels.permutation_design(
            permutations, seed, strata, clusters, series, equal_var
        )
        return dispersion_table(self._labels, group, center, pairwise, adjust, design)

    def forward_select(
        self,
        alpha: float = 0.05,
        *,
        permutations: PermutationsLike = 999,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
        cols: TermLabels | None = None,
        cap: bool = True,
        side: Literal["rows", "cols"] = "rows",
        rows: TermLabels | None = None,
    ) -> pd.DataFrame:
        """Add terms one by one, best adjusted R² first, and list the steps.

        Nothing is selected unless all the terms together are significant. Selection stops at a
        term that is not significant, or, as in vegan's `ordiR2step`, that would exceed the adjusted
        R² of all the terms. That cap can shut out the last real term; `cap=False` lifts it.

        In a `ca()` with terms on both sides, each step permutes the rows and the columns, and the
        larger p counts (ter Braak, Šmilauer and Dray 2018).

        Args:
            alpha: The largest p at which a term enters.
            permutations: How many, or a matrix with one permutation in each row.
            strata: Groups within which the permutation stays.
            clusters: Groups, such as subjects, whose rows stay together.
            series: The variable that orders a series, whose rows are only shifted in a circle.
            equal_var: False allows for groups that differ in spread, and for effects that differ
                among `Error()` units.
            seed: A number that makes the draws repeatable.
            cols: The column terms within which to select.
            cap: Whether the adjusted R² of all the terms is a limit.
            side: `"cols"` selects among the column terms of a `ca()`, such as traits. As in
                `permutation_test()`, `strata` and `series` then describe the columns.
            rows: With `side="cols"`, the row terms within which to select. The default is all.

        Returns:
            A line for all the terms together, and one for each step. It has the term's `df_rows`,
            the `rsquared` and `rsquared_adj` so far, its `F` on `df_num` and `df_den`, its
            `PR(>F)`, whether it was `selected`, and in `stop` why the selection ended.
            With `side="cols"` the first column is `df_cols`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ A1 + Management", datasets.load("dune")).fit()
            >>> table = res.forward_select(seed=1)
        """
        analysis = self._partitioned
        check_choice("side", side, ("rows", "cols"))
        if (rows if side == "rows" else cols) is not None:
            raise CPCAError(
                f"With side={side!r}, the selection is among all the terms of that side. Leave "
                f"out {side}=, or fit with only those terms."
            )
        design = self._labels.permutation_design(
            permutations, seed, strata, clusters, series, equal_var, side
        )
        if any(analysis.rows.terms[k].label.startswith("mem(") for k in analysis.rows.model):
            warn(
                "mem() is one term, so its maps are taken or left together. To choose among them, "
                "join the table that cpca.mem() returns to the data, and write MEM in the formula."
            )
        if side == "cols":
            testers = testers_for_column_selection(analysis, design)
            within = selection_of(analysis.rows, rows)
        else:
            testers = testers_for_selection(analysis, design.with_matched_clusters(analysis))
            within = selection_of(analysis.cols, cols)
        return selection_table(testers, within, check_level(alpha), cap)

    def compare(
        self,
        smaller: PartitionBase,
        *,
        permutations: int = 0,
        strata: Groups | None = None,
        clusters: Groups | None = None,
        series: Series = False,
        equal_var: bool = True,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Test what this fit adds to a smaller one of the same data, as `anova(fit0, fit1)` in R.

        The two may differ in the row design, or in the column design, but not in both.

        Args:
            smaller: The results of a model whose terms this one contains.
            permutations: With 0, p comes from the F distribution. Otherwise it comes from so many
                permutations, which counts and distances need. The next four describe them.
            strata: Groups within which the permutation stays.
            clusters: Groups, such as subjects, whose rows stay together.
            series: The variable that orders a series, whose rows are only shifted in a circle.
            equal_var: False allows for groups that differ in spread, and for effects that differ
                among `Error()` units.
            seed: A number that makes the draws repeatable.

        Returns:
            One line, named after what was added. `sum_sq` is its sum of squares and `df` its row
            df times its column df. `F` is tested against this fit's error, and `PR(>F)` is its
            tail on `df_num` and `df_den`, which have the Greenhouse-Geisser correction. With
            permutations, the other columns of `permutation_test()` follow.

        Examples:
            >>> from cpca import cpca, datasets
            >>> dune = datasets.load("dune")
            >>> small = cpca("hellinger(species) ~ A1", dune).fit()
            >>> large = cpca("hellinger(species) ~ A1 + Management", dune).fit()
            >>> table = large.compare(small, permutations=999, seed=1)
        """
        if not isinstance(smaller, PartitionBase):
            hint = " Call its .fit() first." if hasattr(smaller, "fit") else ""
            raise CPCAError(
                f"compare() takes the results of a smaller cpca model, not {show(smaller)}.{hint}"
            )
        design = None
        if check_count("permutations", permutations, least=0):
            design = self._labels.permutation_design(
                permutations, seed, strata, clusters, series, equal_var
            )
        elif strata is not None or clusters is not None or series is not False or not equal_var:
            raise CPCAError(
                "strata=, clusters=, series= and equal_var= describe a permutation test. Pass "
                "permutations=999 too."
            )
        elif seed is not None:
            warn("seed= has no effect without permutations=.")
        return comparison_table(self._labels, smaller._labels, design)
