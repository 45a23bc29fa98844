"""From the formula of `dbrda()` to its problem, by the route that every method takes."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cpca.engine.design import Design
from cpca.engine.distances import DistanceProblem
from cpca.errors import CPCAError, check_choice, warn
from cpca.formula.designs.variables import names_in, vocabulary
from cpca.formula.expressions.scope import Scope
from cpca.formula.intake.request import Request, parse
from cpca.formula.intake.route import take_in
from cpca.formula.intake.sample import Sample
from cpca.formula.intake.study import Study
from cpca.formula.intake.subset import choose_rows
from cpca.formula.responses.kinds import InMemory
from cpca.formula.responses.reader import read_block
from cpca.formula.tables.axis import Axis
from cpca.formula.tables.containers import as_frame, is_file, is_vector
from cpca.formula.tables.labels import keys
from cpca.formula.tables.table import Table
from cpca.formula.text.syntax import plain_name, split_formula
from cpca.formula.text.terms import named_terms
from cpca.linalg.arrays import Matrix, check_fits, check_in_memory, dense
from cpca.linalg.gower import gower_in_place
from cpca.linalg.metrics import Diagonal
from cpca.linalg.storage.choice import compact, stored
from cpca.methods.distance.computing import distances_of
from cpca.methods.distance.files import read_distances
from cpca.methods.distance.layouts import is_cut_distances, is_similarities, is_table_of_distances
from cpca.methods.distance.mixed_types import GowerVariables, indicator_columns
from cpca.methods.distance.named import checked_name
from cpca.methods.distance.pairs import Pairs
from cpca.methods.distance.ready_made import Ready, is_distances
from cpca.methods.distance.row_matching import places_in

_STAND_IN = "the distances"
_TAKEN_AS_READY = (
    "The responses are distances already, and are taken so. Pass distance='precomputed'."
)


def distance_problem(
    formula: str,
    data: Any,
    scope: Scope,
    distance: Any,
    correction: str | None,
    missing: str,
    subset: Any,
) -> tuple[Study, DistanceProblem, str]:
    """The last is a description of the distance."""
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("correction", correction, (None, "sqrt", "lingoes", "cailliez"))
    distance = checked_name(distance)
    data = as_frame(data, "data")
    if split_formula(formula).cols is not None:
        raise CPCAError("Distances have no columns to design. Leave out the bar and what follows.")
    check_in_memory(data, "dbrda()")
    is_gower = isinstance(distance, str) and distance == "gower"
    kind = GowerVariables("dbrda()") if is_gower else InMemory("dbrda()")
    request = Request(formula, data, scope, kind, missing, takes_errors=True, subset=subset)
    ready, request = _ready_made(request, distance)
    sample = take_in(request)
    if ready is None:
        responses = _responses_as_given(sample)
        if is_table_of_distances(responses):
            warn(_TAKEN_AS_READY)
            return distance_problem(
                formula, data, scope, "precomputed", correction, missing, subset
            )
        _warn_if_no_variables(responses)
    size = len(sample.rows)
    encoded = sample.row_design(centre=True)
    if size < 3 or encoded.design.constraints is not None:
        raise CPCAError(
            "dbrda() needs at least three complete rows, and takes no equal() or null()."
        )
    check_fits(size**2 / 2, "Half of the matrix of distances", "Use a sample of the rows.")
    values = _own_copy(sample.values)
    study = sample.study(encoded)
    if ready is None:
        labels = (sample.rows.labels, sample.cols.labels)
        is_tested = any(term.factors for term in encoded.design.terms)
        distances = distances_of(values, distance, *labels, indicator_columns(sample), is_tested)
    else:
        values = dense(values)
        distances = ready.square(values[:, 0].astype(int), sample.rows.labels)
        values = values[:, :0]
        study = _without_responses(study, formula)
    gamma, constant = gower_in_place(distances, correction)
    problem = DistanceProblem(
        Z=stored(values),
        G=encoded.design,
        H=Design.empty(values.shape[1]),
        K=Diagonal(size),
        L=Diagonal(values.shape[1]),
        names=study.cols.labels,
        gamma=gamma,
    )
    name = "precomputed" if ready else getattr(distance, "__name__", str(distance))
    if correction == "sqrt":
        return study, problem, f"square root of {name}"
    return (
        study,
        problem,
        f"{name}, {str(correction).title()} constant {constant:.4g}" if correction else name,
    )


def _own_copy(values: Matrix) -> Matrix:
    """An array; or, of sparse input and of a large table of mostly zeros, a tidy CSR array."""
    copy = compact(values)
    if not sparse.issparse(copy):
        return np.array(dense(copy)) if copy is values else dense(copy)
    copy = sparse.csr_array(copy, dtype=float, copy=copy is values)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    if max(copy.nnz, *copy.shape) < 2**30:  # short indices are quicker to gather
        copy.indices = copy.indices.astype(np.int32, copy=False)
        copy.indptr = copy.indptr.astype(np.int32, copy=False)
    return copy


def _responses_as_given(sample: Sample) -> Any:
    """Before subset= cuts their rows, which would hide that they are square."""
    parsed = sample.parsed
    block = parsed.readings[0].block
    if parsed.chosen is not None and block.shape[1] == len(sample.rows.full):
        with suppress(CPCAError):  # a fault in the rows that are left out is no concern
            block = parse(replace(parsed.request, subset=None)).readings[0].block
    return block


def _warn_if_no_variables(responses: Any) -> None:
    """A warning only: a row's nearness to some landmarks can be meant as its responses."""
    if is_similarities(responses):
        warn(
            "The responses look like similarities between the rows, but were taken for variables. "
            "Turn them into distances, such as D = 1 - S, and pass distance='precomputed'."
        )
    elif is_cut_distances(responses):
        warn(
            "The responses look like distances that were cut on one side only, but were taken for "
            "variables. Cut the rows and the columns alike, and pass distance='precomputed'."
        )


def _is_unannounced(given: Any, data: pd.DataFrame | None) -> bool:
    """Whether a variable holds distances. That must be known before its rows are matched."""
    if not isinstance(given, pd.DataFrame | pd.Series | np.ndarray):
        return False
    if is_table_of_distances(given):
        return True
    if data is None or isinstance(given, np.ndarray):
        return False
    if given.ndim == 2 and len(data) <= given.shape[1] < len(given):
        return is_table_of_distances(given.T)  # only the columns were cut to fit the design
    # With a row of the design for each pair, the pairs are the cases, and this is their response.
    if len(given) == len(data) or data.index.nlevels > 1:
        return False
    pairs = Pairs.of(given)
    return pairs is not None and pairs.is_complete


def _holds_responses(read: Any, data: pd.DataFrame | None) -> bool:
    """A file is taken for distances if it is about square; its IDs may take a column."""
    if not isinstance(read, pd.DataFrame) or _is_unannounced(read, data):
        return False
    return abs(read.shape[1] - len(read)) > 1


def _lacks_the_ids(ready: Ready, data: pd.DataFrame | None) -> bool:
    """Whether nothing in the design could be the IDs of the pairs, so that position must serve."""
    if data is None or ready.labels is None or len(data) != len(ready.labels):
        return False
    ids = keys(ready.labels)
    columns = [pd.Index(column) for _, column in data.items() if column.is_unique]
    shares = [keys(labels).isin(ids).mean() for labels in (data.index, *columns)]
    # Pairs that count from 0 are positions, though some of those numbers may be labels as well.
    return bool(max(shares) < 1 if ready.is_only_counted else max(shares) == 0)


def _ready_made(request: Request, distance: Any) -> tuple[Ready | None, Request]:
    """Ready distances are matched to the design by a stand-in response: each row's place."""
    sides = split_formula(request.formula)
    table = Table(request.data)
    scope = request.scope
    name = plain_name(sides.responses)
    given: Any = scope.get(name) if name is not None and name not in table else None
    is_ready = distance == "precomputed" or is_distances(given)
    if distance != "precomputed" and name is not None and is_file(given):
        given = read_distances(given)
        if _holds_responses(given, request.data):
            return None, replace(request, scope=Scope({**scope, name: given}, scope.explicit))
    if not is_ready and _is_unannounced(given, request.data):
        warn(_TAKEN_AS_READY)
        distance = "precomputed"
        is_ready = True
    is_condensed = is_vector(given, math.comb(len(table.frame), 2)) and len(table.frame) > 3
    if not is_ready:
        if is_condensed:
            raise CPCAError(
                f"{name!r} looks like condensed distances. Pass distance='precomputed'."
            )
        return None, request
    if distance not in ("precomputed", "braycurtis"):
        warn(f"{name!r} holds distances already, so distance= has no effect.")
    if name is not None and name in table:
        raise CPCAError(f"{name!r} is one column of the data. Give the distances another name.")
    data = request.data
    taken = names_in(named_terms(sides.rows, vocabulary(table, scope)))
    if given is None or (isinstance(given, list) and all(str(x) in table for x in given)):
        # An expression such as {1 - S} keeps its own rows, to be matched as S itself would be.
        words = re.findall(r"\w+", sides.responses)
        is_apart = any(isinstance(scope.get(word), pd.DataFrame) for word in words)
        is_apart = is_apart and not any(word in table for word in words)
        reading = read_block(sides.responses, Table(None) if is_apart else table, scope, taken)
        given = reading.block
        if reading.used and Pairs.of(given) is not None:
            raise CPCAError(
                "The data have a line for each pair, but the design needs one for each sample. "
                "Pass the design as the data, and name the pairs left of the '~', as in "
                "dbrda('D ~ group', design, distance='precomputed', context={'D': pairs})."
            )
        if reading.used:
            data = data.iloc[:, [k for k in range(data.shape[1]) if k not in reading.used]]
            given = given.set_axis(_without_stem(given, reading.stem), axis=1)
    ready = Ready.of(given, repr(sides.responses))
    if ready.has_pair_order and _lacks_the_ids(ready, data):
        ready.warn_of_pairs_by_position()
        ready = replace(ready, labels=None)
    places: Any = np.arange(len(ready.columns), dtype=float)
    if ready.labels is not None:
        places = places_in(ready, _rows_to_match(ready, data, request), taken)
    scope = Scope({**scope, _STAND_IN: places}, scope.explicit)
    formula = f"`{_STAND_IN}` ~ {sides.rows}"
    return ready, replace(request, formula=formula, data=data, scope=scope)


def _rows_to_match(ready: Ready, data: Any, request: Request) -> Any:
    """The design. Distances for fewer rows than it has need only cover those of subset=."""
    if request.subset is None or data is None or len(ready.columns) >= len(data):
        return data
    chosen = choose_rows(request.subset, Axis(data.index, "rows"), Table(data), request.scope)
    return data.iloc[chosen.rows.places]


def _without_stem(block: pd.DataFrame, stem: str) -> pd.Index:
    short = Axis(block.columns, "responses", stem=stem).short
    return short if set(keys(short)) == set(keys(block.index)) else block.columns


def _without_responses(study: Study, formula: str) -> Study:
    none = Axis(pd.Index([], dtype=object), "responses")
    blocks = (replace(study.blocks[0], supplied=none, cols=none),)
    return replace(study, formula=" ".join(formula.split()), blocks=blocks, columns=Table(None))
