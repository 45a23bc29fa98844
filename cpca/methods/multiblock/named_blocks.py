"""Several blocks by name, each perhaps with conditions of its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cpca.engine.design import MODEL
from cpca.errors import CPCAError, check_choice
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.request import Request
from cpca.formula.intake.route import take_in
from cpca.formula.responses.kinds import Mixed
from cpca.formula.tables.weights import RowWeights
from cpca.methods.multiblock.blocks import RowBlocks, VariableBlock
from cpca.methods.multiblock.two_blocks import conditions_of


def block_texts(blocks: Any) -> dict[str, str]:
    if not isinstance(blocks, Mapping) or len(blocks) < 2:
        raise CPCAError(
            "There must be two or more blocks, as in the dict {'A': 'a1 + a2', 'B': 'b1 + b2'}."
        )
    if not all(isinstance(text, str | list | tuple | pd.Index) for text in blocks.values()):
        raise CPCAError("Each block must be text, such as 'a1 + a2', or a list of column names.")
    return {
        block: text if isinstance(text, str) else " + ".join(f"`{name}`" for name in text)
        for block, text in blocks.items()
    }


def read_named(
    texts: dict[str, str],
    conditions: dict[str, str],
    data: Any,
    scope: Scope,
    missing: str,
    what: str,
    weights: RowWeights,
    subset: Any,
) -> RowBlocks:
    """`conditions` holds a row design for some of the blocks."""
    check_choice("missing", missing, ("drop", "raise"))
    first, *others = texts
    request = Request(
        f"{texts[first]} ~ 1",
        data,
        scope,
        Mixed(what),
        missing,
        weights=weights,
        blocks={block: texts[block] for block in others},
        designs=conditions,
        subset=subset,
    )
    sample = take_in(request)
    wanted = [sample.parsed.designs.get(name, sample.parsed.row_terms) for name in texts]
    distinct = list(dict.fromkeys(wanted))
    encoded = [sample.row_design(centre=True, terms=terms) for terms in distinct]
    for term in (t for one in encoded for t in one.design.terms if t.role == MODEL):
        raise CPCAError(
            f"Right of a block's '~', {what} takes only conditions. Write Condition({term.label}) "
            "to take it out, or make it a block of its own."
        )
    blocks = {}
    for k, (name, block) in enumerate(zip(texts, sample.blocks, strict=True)):
        place = distinct.index(wanted[k])
        blocks[name] = (
            block.cols,
            VariableBlock(block.values, conditions_of(encoded[place].design), k, place),
        )
    return RowBlocks.of(sample, sample.study(*encoded), blocks, {})
