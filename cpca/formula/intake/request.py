"""What a method asks for, and the first reading of its formula against the table."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from cpca.errors import CPCAError, warn
from cpca.formula.designs.variables import names_in, vocabulary
from cpca.formula.expressions.expression import variable_names
from cpca.formula.expressions.learning import Individuals
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.joining import Match, joined
from cpca.formula.intake.row_axis import row_axis
from cpca.formula.intake.subset import Chosen, choose_rows
from cpca.formula.responses.blocks import likely_axis
from cpca.formula.responses.deferred_scaling import split_scaling
from cpca.formula.responses.kinds import Measurements
from cpca.formula.responses.reader import read_block
from cpca.formula.responses.recipe import Reading
from cpca.formula.responses.suspects import warn_of_swept
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_frame, is_file
from cpca.formula.tables.holding import is_dask_table
from cpca.formula.tables.labels import is_labelled
from cpca.formula.tables.long import Counted, Repeated
from cpca.formula.tables.numeric import holds_numbers
from cpca.formula.tables.table import Table, unknown_name
from cpca.formula.tables.weights import RowWeights
from cpca.formula.text.syntax import has_dot, plain_name, split_formula
from cpca.formula.text.terms import Terms, Vocabulary, named_terms, read_terms
from cpca.linalg.arrays import check_in_memory


@dataclass(frozen=True)
class Request:
    formula: str
    data: Any
    scope: Scope
    kind: Measurements
    missing: str = "drop"  # "drop", "raise", "impute" or "available"
    columns: Any = None
    layout: Repeated | Counted | None = None  # None for wide data
    weights: RowWeights = RowWeights()
    # Further blocks and row designs, by name. Their missing values drop a row too.
    blocks: Mapping[str, str] = field(default_factory=dict)
    designs: Mapping[str, str] = field(default_factory=dict)
    reserved: Collection[str] = ()  # columns that `.` and stems must leave alone
    takes_errors: bool = False  # whether the method knows what to do with Error()
    subset: Any = None  # the rows to use: a mask, labels or a query
    takes_random: bool = False  # whether it fits lme4's random terms; otherwise they are Error()

    @property
    def keeps_gaps(self) -> bool:
        """Whether a row stays if it has any response."""
        return self.missing in ("impute", "available")


@dataclass(frozen=True)
class Parsed:
    """The formula with every name resolved, and its blocks on all the rows that were chosen."""

    request: Request
    table: Table
    layout: Repeated | Counted | None
    row_terms: Terms
    swept: frozenset[str]  # the predictors that `.` took in
    designs: dict[str, Terms]
    readings: list[Reading]  # the responses, then the further blocks
    elsewhere: list[set[str]]  # for each of them, the names that the rest of the call uses
    scaled_by: Terms | None = None  # the groups within which the responses are yet to be scaled
    chosen: Chosen | None = None  # the rows of subset=; for long data, the records

    @property
    def every_design(self) -> list[Terms]:
        """All whose missing values drop a row."""
        return [self.row_terms, *self.designs.values(), *filter(None, [self.scaled_by])]

    @property
    def predictors(self) -> set[str]:
        return {name for terms in self.every_design for name in names_in(terms)}

    @property
    def reserved(self) -> frozenset[str]:
        """The columns that are responses, keys of long data, or weights."""
        keys = (
            self.layout.keys if self.layout and not set(self.layout.keys) <= self.predictors else ()
        )
        weights = self.request.weights.column_names
        return frozenset({*_names_used(self.table, self.readings[:1]), *keys, *weights})

    def read_again(self, rows: Individuals) -> list[Reading]:
        """The blocks, with all that they learn taken from these rows alone."""
        return [
            read_block(
                r.recipe.text, self.table, self.request.scope, names, rows, r.recipe.as_items
            )
            for r, names in zip(self.readings, self.elsewhere, strict=True)
        ]


def parse(request: Request) -> Parsed:
    sides = split_formula(request.formula)
    request, matches = _with_joined_tables(request)
    scope = request.scope
    table = Table(request.data)
    request.kind.check_storage(table.frame)
    words = vocabulary(table, scope)
    responses = sides.responses
    by = tuple[str, ...]()
    if request.kind.defers_scaling and request.layout is None and not is_dask_table(table.frame):
        responses, by = split_scaling(responses)
    scaled_by = read_terms(" + ".join(f"`{name}`" for name in by), words) if by else None
    texts = [responses, *request.blocks.values()]
    if sum(map(has_dot, [*texts, sides.rows])) > 1 or any(map(has_dot, request.designs.values())):
        raise CPCAError(
            "'.' stands for the columns that the rest of the call leaves, so it can be used only "
            "once: for one block of responses, or for the formula's row design."
        )
    if has_dot(sides.rows):
        row_terms = named_terms(sides.rows, words)
    else:
        row_terms = read_terms(sides.rows, words, errors=True)
    _check_errors(request, _as_taken(request, row_terms), words)
    designs = {name: read_terms(text, words) for name, text in request.designs.items()}
    layout = request.layout
    if layout is not None:
        within = names_in(named_terms(sides.cols, words)) if sides.cols else []
        layout = replace(layout, within=tuple(name for name in within if name in table))
    reserved = {
        *request.weights.column_names,
        *(layout.reserved if layout else ()),
    }
    reserved |= {name for terms in designs.values() for name in names_in(terms)} | set(by)
    reserved |= {name for factor in row_terms.error_factors for name in variable_names(factor)}
    named = set(names_in(row_terms))
    chosen = _covered_rows(_chosen_rows(request, table, texts[0], row_terms), matches, table)
    subset = None if chosen is None else chosen.rows
    readings, elsewhere = _read_blocks(request, table, texts, reserved | named, subset)
    if has_dot(sides.rows):
        row_terms = read_terms(sides.rows, words, reserved | _names_used(table, readings), True)
    else:  # a stem among the predictors leaves out the responses
        responses_used = _names_used(table, readings)
        if responses_used & named:
            row_terms = read_terms(sides.rows, words, responses_used, errors=True)
    row_terms = _as_taken(request, row_terms)
    swept = [name for name in names_in(row_terms) if name not in named]
    if swept:
        _check_swept(table, swept)
    if layout is not None:
        _check_long(table, readings[0].block, request.columns if layout.within else None, subset)
        layout = replace(layout, keys=layout.keys or _row_keys(row_terms, table))
    return Parsed(
        request,
        table,
        layout,
        row_terms,
        frozenset(swept),
        designs,
        readings,
        elsewhere,
        scaled_by,
        chosen,
    )


def _with_joined_tables(request: Request) -> tuple[Request, tuple[Match, ...]]:
    """The request with its data as a frame, and how other tables were matched to that."""
    data = as_frame(request.data, "data")
    sides = split_formula(request.formula)
    name = plain_name(sides.responses)
    path = request.scope.get(name or "")
    if name and is_file(path) and not any(word in Table(data) for word in (name, str(path))):
        responses = as_frame(path, name)
        scope = Scope({**request.scope, name: responses}, request.scope.explicit)
        request = replace(request, scope=scope)
    if request.layout is not None or not any(map(is_labelled, request.scope.values())):
        return replace(request, data=data), ()
    text = " + ".join([sides.responses, sides.rows, *request.blocks.values()])
    join = joined(data, request.scope, text, re.findall(r"\w+", sides.rows))
    return replace(request, data=join.data, scope=join.scope), join.matches


def _covered_rows(chosen: Chosen | None, matches: Collection[Match], table: Table) -> Chosen | None:
    """Those of subset= that every table has."""
    if not matches:
        return chosen
    rows = Axis(table.frame.index, "rows") if chosen is None else chosen.rows
    notes = [note for match in matches for note in match.notes(rows.places)]
    if not notes:
        return chosen
    for match in matches:
        rows = rows.without(match.order[rows.places] < 0)
    if not len(rows):
        raise CPCAError(f"No row is left. {' '.join(notes)}")
    for note in notes:
        warn(note)
    return Chosen(rows, " ".join(notes if chosen is None else [chosen.note, *notes]))


def _chosen_rows(request: Request, table: Table, responses: str, terms: Terms) -> Chosen | None:
    """Settled before the responses are read, so that nothing in the other rows is looked at."""
    if request.subset is None:
        return None
    if is_dask_table(table.frame):
        raise CPCAError(
            "subset= is not offered on a Dask DataFrame. Filter the table first, which stays "
            'lazy: pass data.query("age > 8") or data[mask] as the data.'
        )
    scope = request.scope
    if request.data is not None:
        return choose_rows(request.subset, Axis(table.frame.index, "rows"), table, scope)
    try:
        block = read_block(responses, table, scope, as_items=request.kind.as_items).block
        axis = row_axis([block], terms, scope)
    except CPCAError:
        # The fault may lie in rows that are left out. If not, the next reading meets it again.
        axis = likely_axis(scope.lookup(name) for name in re.findall(r"\w+", responses))
        if not len(axis):
            raise
    return choose_rows(request.subset, axis, table, scope)


def _as_taken(request: Request, terms: Terms) -> Terms:
    """Where no mixed model is fitted, (1 | s) means Error(s)."""
    if terms.random and terms.errors:
        raise CPCAError(
            "A formula takes Error() or random terms, but not both. For Error(a/b), write "
            "(1 | a/b)."
        )
    if request.takes_random or not terms.random:
        return terms
    for term in [term for term in terms.random if term.effects.model != ((),)][:1]:
        if request.takes_errors:
            raise CPCAError(
                f"This method fits no random slopes, as in {term.label}. Write "
                f"(1 | {term.name}), and allow for the slopes in the test, with "
                "equal_var=False in permutation_test() or permanova(). Or fit the mixed model to "
                "transformed responses, with cpca()."
            )
    return replace(terms, errors=tuple(term.grouping for term in terms.random), random=())


def _check_errors(request: Request, terms: Terms, words: Vocabulary) -> None:
    what = "A random term" if terms.random else "Error()"
    for name in (factor.text for factor in terms.error_factors if factor.kind == "lookup"):
        if not words.is_name(name) and not words.is_name(name.split(".")[0]):
            raise CPCAError(
                f"{unknown_name(name, words.columns)} {what} is for long data, with several "
                "rows a subject. If each subject has one row, leave it out, and write '| response'."
            )
    if terms.errors and not request.takes_errors:
        raise CPCAError(
            f"{request.kind.method} takes no Error() or random term here: it needs independent "
            "rows. Average the rows of each unit first, or use cpca()."
        )


def _read_blocks(
    request: Request, table: Table, texts: list[str], taken: set[str], subset: Axis | None
) -> tuple[list[Reading], list[set[str]]]:
    """A block with `.` is read last, and takes what the others have left."""
    readings: dict[int, Reading] = {}
    elsewhere = [taken] * len(texts)
    for k in sorted(range(len(texts)), key=lambda k: has_dot(texts[k])):
        # What is reserved for a further block is kept from the responses, not from that block.
        elsewhere[k] = taken | set(request.reserved if k == 0 else ())
        if has_dot(texts[k]):
            elsewhere[k] |= _names_used(table, readings.values())
        readings[k] = read_block(
            texts[k],
            table,
            request.scope,
            elsewhere[k],
            as_items=request.kind.as_items,
            subset=subset,
        )
        request.kind.check_storage(readings[k].block)
        if request.keeps_gaps and not request.takes_random:
            check_in_memory(readings[k].block, f"missing={request.missing!r}")
        for doubt in dict.fromkeys(readings[k].doubts):
            warn(doubt)
    return [readings[k] for k in range(len(texts))], elsewhere


def _names_used(table: Table, readings: Iterable[Reading]) -> set[str]:
    return {table.names[at] for reading in readings for at in reading.used}


def _check_swept(table: Table, names: list[str]) -> None:
    for name in names:
        column = table.get(name)
        is_text = isinstance(column, pd.Series) and not holds_numbers(column)
        if is_text and len(column) > 2 and column.is_unique:
            raise CPCAError(
                f"'.' took in {name!r}, which differs in every row and looks like an ID. "
                f"Leave it out: . - `{name}`."
            )
    block = table.columns_at([table.positions(name)[0] for name in names])
    warn_of_swept(block, range(len(names)))


def _row_keys(terms: Terms, table: Table) -> tuple[str, ...]:
    keys = tuple(name for name in names_in(terms) if name in table)
    if not keys:
        raise CPCAError("Say which variable makes the rows of the table, as in subject='site'.")
    return keys


def _check_long(table: Table, block: Any, columns: Any, subset: Axis | None) -> None:
    check_in_memory(table.frame, "subject=")
    if columns is not None:
        raise CPCAError("With subject=, the column variables come from data. Leave out columns=.")
    records = len(table.frame if subset is None else subset)
    if not isinstance(block, pd.DataFrame) or len(block) != records:
        raise CPCAError("With subject=, the responses must be columns of data.")
