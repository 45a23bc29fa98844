"""What the data say against a table of tests, each with the call that allows for it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import pandas as pd

from cpca.arguments import SSType
from cpca.engine.external import ExternalAnalysis
from cpca.engine.term_spaces import term_space
from cpca.errors import listing, warn
from cpca.inference.diagnostics.between_units import distorted_terms, effects_only_between
from cpca.inference.diagnostics.rough_tests import checked_data
from cpca.inference.diagnostics.unequal_spread import liberal_terms
from cpca.inference.diagnostics.varying_effects import VaryingEffects
from cpca.inference.permutation.outcome import Doubts


def unequal_spread(terms: Iterable[str], call: str = "permutation_test") -> str:
    return (
        f"The p of {listing(dict.fromkeys(terms))} may be much too small: the rows that weigh most "
        "in it, such as those of a small group, have the larger spread. Use "
        f"{call}(equal_var=False), and see dispersion_test()."
    )


def varying_effect(terms: Iterable[str], units: str, call: str = "permutation_test") -> str:
    terms = list(dict.fromkeys(terms))
    slopes = min(terms, key=len).split(":")[-1]
    return (
        f"The effect of {listing(terms)} differs among the units of Error({units}), "
        "and this test takes it to be the same in all, so its p may be much too small. Use "
        f"{call}(equal_var=False), which allows for that if there are six units or more. Or "
        f"fit the mixed model in cpca(), with (1 + {slopes} | {units}) in place of Error()."
    )


def messages_of(doubts: Iterable[tuple[str, Doubts]], call: str = "permutation_test") -> list[str]:
    """For some lines of a table, by their names."""
    doubts = list(doubts)
    liberal = [name for name, one in doubts if one.unequal_spread]
    messages = [unequal_spread(liberal, call)] if liberal else []
    for units in dict.fromkeys(one.varying_among for _, one in doubts if one.varying_among):
        names = (name for name, one in doubts if one.varying_among == units)
        messages.append(varying_effect(names, units, call))
    return messages


def warn_of(doubts: Iterable[tuple[str, Doubts]], call: str) -> None:
    for message in messages_of(doubts, call):
        warn(message)


def table_doubts(
    analysis: ExternalAnalysis, table: pd.DataFrame, typ: SSType, corrected: Collection[str] = ()
) -> list[str]:
    """For parametric tests, of which those of the `corrected` terms allow for varying effects."""
    lines = zip(table.index.tolist(), table["PR(>F)"].tolist(), strict=True)
    by_term: dict[str, float] = {}
    for key, p in lines:
        name = key[0] if isinstance(key, tuple) else key
        if p < by_term.get(name, 2):
            by_term[name] = p
    return term_doubts(analysis, by_term, typ, corrected)


def term_doubts(
    analysis: ExternalAnalysis, p: Mapping[str, float], typ: SSType, corrected: Collection[str] = ()
) -> list[str]:
    """`p` has the least p-value of each row term. Only a significant line is checked for spread."""
    liberal = liberal_terms(analysis, typ, {name for name in p if p[name] <= 0.05})
    doubts = [(name, Doubts(unequal_spread=True)) for name in liberal]
    rows = analysis.rows
    data = checked_data(analysis)
    if data is not None and p and typ != "simultaneous":
        error_strata = analysis.error_strata
        check = VaryingEffects(data, error_strata)
        for k in (k for k in rows.model if rows.terms[k].label not in corrected):
            hypothesis = error_strata.of_line(k, term_space(rows, [k], typ), typ)
            doubts.append((rows.terms[k].label, Doubts(varying_among=check.among(hypothesis))))
    return messages_of(doubts)


def strata_doubts(analysis: ExternalAnalysis, typ: SSType) -> list[str]:
    """What the lines of any table leave unsaid about the differences between the Error() units."""
    messages = [
        f"{term!r} is tested within the units of Error({units}), where it shows no effect, but it "
        "has one between them. To test that too, add each unit's mean of it as a term."
        for term, units in effects_only_between(analysis, typ).items()
    ]
    return messages + dropout_doubts(analysis)


def dropout_doubts(analysis: ExternalAnalysis) -> list[str]:
    terms = distorted_terms(analysis) if analysis.cols.metric.size > 1 else []
    if not terms:
        return []
    units = analysis.rows.design.errors[0].name
    return [
        f"The units of Error({units}) that lack rows differ from the others, and that distorts the "
        f"fitted effect of {listing(terms)}, and so the default components. For the effects within "
        f"those units, which the tests are of, use components(rows={terms!r}). Or fit the mixed "
        f"model in cpca(), with (1 | {units}) in place of Error()."
    ]
