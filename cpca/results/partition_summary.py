"""The summary of a fitted partition: which tables it has, and in what order."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cpca.arguments import Seed, SSType
from cpca.engine.limits import Trait
from cpca.engine.projection import Choice
from cpca.report import describe
from cpca.report.loadings import largest_loadings, largest_rows
from cpca.report.summary import DEFAULT_SUMMARY, Summary, SummaryOptions
from cpca.results.partition_base import PartitionBase
from cpca.results.partition_tables import anova_table, leading_table, parts_table
from cpca.results.printed_lines import part_names
from cpca.results.summary_table import SummaryTable

_MOST_COMPONENTS = 3  # beside an ANOVA table
_MOST_OF_A_PCA = 6
_MOST_LOADINGS = 30  # responses, in the full summary
_EFFECT_SIZES = ["partial_eta_sq", "generalized_eta_sq", "epsilon", "mauchly_w", "p_mauchly"]


class SummarisedPartition(PartitionBase):
    def summary(
        self, typ: SSType = 1, *, full: bool = False, permutations: int = 0, seed: Seed = None
    ) -> Summary:
        """What was fitted, one ANOVA table, and the leading components with their loadings.

        Args:
            typ: Each term is adjusted for the earlier terms (1), for those that do not contain it
                (2), or for all others (3). `"simultaneous"` gives oblique parts, without tests.
            full: True adds effect sizes, coefficients, loadings and every part's components.
            permutations: How many permutations to draw. Their p-values then stand in the table,
                in place of those from the F distribution. For restricted permutations, use
                `permutation_test()`.
            seed: A number that makes those draws repeatable.

        Returns:
            A `Summary` to print or to show in Jupyter. It also has `as_text()`, `as_html()`,
            `as_latex()` and `tables`.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("hellinger(species) ~ Management", datasets.load("dune")).fit()
            >>> text = res.summary(permutations=999, seed=1).as_text()
        """
        return self._summary(SummaryOptions(typ, full, permutations, seed))

    def _summary(self, options: SummaryOptions = DEFAULT_SUMMARY) -> Summary:
        analysis = self._partitioned
        rows = analysis.rows
        cols = analysis.cols
        table = SummaryTable(self._labels, options)
        notes = describe.fit_notes(self._study, analysis)
        sections = {}
        if len(rows.terms) > len(rows.centre) or not cols.design.bare:
            sections[table.title] = table.frame(self._unit)
            notes += table.notes()
        else:
            options.refuse_permutations(
                "The model has no terms. To test its components, use permutation_test('component')."
            )
        sections |= self._estimate_sections(options)
        if cols.model and rows.model:
            sections["Parts of the data"] = self._part_section()
        if len(self._study.cols) != 1:  # or each part is its own one component
            components = self._component_sections(self._component_title(), options.full)
            is_pca = not (rows.model or cols.model)
            sections = components | sections if is_pca else sections | components
        if options.full:
            sections |= self._further_sections(options.typ)
        if options.full or analysis.problem.has_trivial_means:
            sections |= self._more_sections()
        notes += self._more_notes()
        if not options.full:
            notes.append("summary(full=True) prints every table.")
        title = describe.title(self._title, analysis)
        listed = partial(self._listed_sections, options.typ)
        return Summary(title, self._facts(), sections, notes, listed=listed)

    def _facts(self) -> dict[str, Any]:
        facts = describe.fit_facts(self._study, self._analysis)
        if self._partitioned.rows.model:
            share = self.rsquared_adj
            adjusted = "" if np.isnan(share) else f" (adjusted {share:.4f})"
            if self._analysis.cols.model:  # the row terms may explain more outside it
                adjusted = f" (of the part: {self._default_name()})"
            facts["R-squared"] = f"{self.rsquared:.4f}{adjusted}"
        return facts

    def _estimate_sections(self, options: SummaryOptions) -> dict[str, pd.DataFrame]:
        return {}

    def _more_sections(self) -> dict[str, pd.DataFrame]:
        return {}

    def _more_notes(self) -> list[str]:
        return []

    def _effects(self, typ: SSType) -> pd.DataFrame | None:
        """The table of effects, for the methods and designs where it says more than the terms."""
        return None

    def _part_section(self) -> pd.DataFrame:
        parts = parts_table(self._analysis).rename(part_names(self._study, self._analysis))
        shown = parts.loc[parts["df"] > 0, ["sum_sq", "proportion"]].iloc[:-1]
        return shown.rename(columns={"sum_sq": self._unit})

    def _component_title(self) -> str:
        analysis = self._analysis
        if not (analysis.rows.model or analysis.cols.model):
            return "Components"
        return f"Components of the part: {self._default_name()}"

    def _default_name(self) -> str:
        return next(iter(part_names(self._study, self._analysis).values()))

    def _component_sections(self, title: str, full: bool) -> dict[str, pd.DataFrame]:
        """Of the default part."""
        analysis = self._analysis
        is_constrained = bool(analysis.rows.model or analysis.cols.model)
        if not self._projection(Choice.default(analysis)).ss > 0:
            return {}
        components = self._first_components(_MOST_COMPONENTS if is_constrained else _MOST_OF_A_PCA)
        frame = pd.DataFrame({self._unit: components.ss, "proportion": components.proportion})
        if is_constrained or analysis.rows.conditions or analysis.cols.conditions:
            frame["proportion_of_part"] = components.proportion_of_part
        else:
            frame["cumulative"] = components.proportion.cumsum()
        if Trait.NO_RESPONSES in analysis.traits:
            return {title: frame}
        loadings = components.loadings
        frame["largest loadings"] = largest_loadings(loadings)
        if not full:
            return {title: frame}
        name = "Loadings" if len(loadings) <= _MOST_LOADINGS else "Loadings (the largest)"
        return {title: frame, name: largest_rows(loadings, _MOST_LOADINGS)}

    def _further_sections(self, typ: SSType) -> dict[str, pd.DataFrame]:
        analysis = self._analysis
        sections = {}
        if (effects := self._effects(typ)) is not None:
            sizes = effects[_EFFECT_SIZES].dropna(axis=1, how="all")
            sections["Effect sizes and sphericity"] = sizes
        if not analysis.cols.design.bare:
            grid = anova_table(analysis, typ)
            grid = grid.loc[grid["df"] > 0, ["df", "sum_sq", "proportion"]]
            sections["Row terms by column terms"] = grid.rename(columns={"sum_sq": self._unit})
        if len(self._study.cols) != 1:
            sections["Leading components"] = self._leading_section()
        return sections

    def _leading_section(self) -> pd.DataFrame:
        leading = leading_table(self._main_parts(), rough=True)
        leading = leading.rename(part_names(self._study, self._analysis))
        return describe.leading_section(leading, self.total_ss, self._unit)

    def _listed_sections(self, typ: SSType) -> dict[str, pd.DataFrame]:
        """The first entries of `Summary.tables`, whose positions programs rely on."""
        analysis = self._analysis
        grid = anova_table(analysis, typ)
        sections = describe.term_sections(analysis, grid, self._effects(typ), typ)
        parts = parts_table(analysis)
        sections["Parts"] = describe.by_row_df(analysis, parts[parts["df"] > 0])
        unit = {"sum_sq": self._unit}
        sections = {name: section.rename(columns=unit) for name, section in sections.items()}
        if len(self._study.cols) != 1:
            sections["Leading components"] = self._leading_section()
        return sections | self._more_sections()
