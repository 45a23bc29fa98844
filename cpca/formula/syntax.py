"""The text of a formula: its three sides, `Condition()`, and the terms that formulaic reads."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser

from cpca.errors import CPCAError, explained, shorten

MAX_DEPTH = 30
MAX_TERMS = 5000
MAX_ORDER = 8

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_PARSERS = {flag: DefaultFormulaParser(include_intercept=flag) for flag in (True, False)}
_SHAPE = "Write 'responses ~ row design | column design'; the bar and what follows are optional."


@dataclass(frozen=True)
class Sides:
    responses: str
    rows: str
    cols: str | None


@dataclass(frozen=True)
class Factor:
    text: str
    kind: str  # "lookup", "python" or "literal"


@dataclass(frozen=True)
class Terms:
    """A design as written. The intercept is the empty product."""

    conditions: tuple[tuple[Factor, ...], ...]
    model: tuple[tuple[Factor, ...], ...]
    written_intercept: bool

    @property
    def factors(self) -> list[Factor]:
        every = (factor for term in self.conditions + self.model for factor in term)
        return [factor for factor in dict.fromkeys(every) if factor.kind != "literal"]


def split_formula(formula: Any) -> Sides:
    if not isinstance(formula, str):
        raise CPCAError(f"The formula must be text, not {type(formula).__name__}. {_SHAPE}")
    halves = split(formula, "~")
    if len(halves) != 2:
        raise CPCAError(f"The formula needs exactly one '~': {shorten(formula, 80)!r}. {_SHAPE}")
    designs = split(halves[1][1], "|")
    if len(designs) > 2 or len(split(halves[0][1], "|")) > 1:
        raise CPCAError(f"The formula has a misplaced '|': {shorten(formula, 80)!r}. {_SHAPE}")
    texts = [halves[0][1], *(text for _, text in designs)]
    for text, side in zip(texts, ("responses", "row design", "column design"), strict=False):
        if not text:
            raise CPCAError(f"The formula names no {side}; 1 stands for an empty design. {_SHAPE}")
    return Sides(texts[0], texts[1], texts[2] if len(texts) > 2 else None)


def split(text: str, separators: str) -> list[tuple[str, str]]:
    """(separator, piece) pairs, cutting only outside brackets and quotes."""
    pieces, start, before = [], 0, ""
    for position, character in _top_level(text):
        if character in separators:
            pieces.append((before, text[start:position].strip()))
            start, before = position + 1, character
    return [*pieces, (before, text[start:].strip())]


def call_of(text: str) -> tuple[str, str] | None:
    """The name and arguments of `name(arguments)`; the name is empty for plain brackets."""
    match = re.fullmatch(r"([\w.]*)\s*\((.*)\)", text, re.DOTALL)
    if match is None or any(at > match.start(2) - 1 for at, _ in _top_level(text)):
        return None
    depth = 0
    for character in QUOTED.sub("", match[2]):
        depth += (character == "(") - (character == ")")
        if depth < 0:
            return None
    return match[1], match[2]


def hide_names(text: str) -> tuple[str, dict[str, str]]:
    """Replace each back-quoted name by an identifier, and say what each stands for."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        return " " + aliases.setdefault(match[0][1:-1], f"_quoted_{len(aliases)}_") + " "

    hidden = QUOTED.sub(alias, text)
    return hidden, {identifier: name for name, identifier in aliases.items()}


def has_dot(text: str) -> bool:
    return re.search(r"(?<![\w.)\]])\.(?![\w.])", hide_names(QUOTED.sub("q", text))[0]) is not None


def read_terms(text: str, unused: Callable[[], Sequence[str]] = list) -> Terms:
    """Parse one design. `unused` gives the names that `.` stands for."""
    conditions: list[tuple[Factor, ...]] = []
    rest = []
    for sign, piece in split(text, "+-"):
        call = call_of(piece)
        if call and call[0] == "Condition" and sign != "-":
            if not call[1].strip():
                raise CPCAError("Condition() is empty. Name the terms to fit first.")
            conditions += _parse(call[1], False, unused)
        else:
            rest.append(f"{sign} {piece}")
    remainder = " ".join(rest).strip().removeprefix("+")
    written = bool(re.search(r"\b1\b", remainder)) and () in _parse(remainder, False, unused)
    model = _parse(remainder, True, unused)
    if has_dot(remainder):
        model = [term for term in model if term not in conditions or not term]
    return Terms(tuple(dict.fromkeys(conditions)), tuple(model), written)


def _top_level(text: str) -> Iterator[tuple[int, str]]:
    masked = QUOTED.sub(lambda match: "q" * len(match[0]), text)
    open_brackets: list[str] = []
    for position, character in enumerate(masked):
        if character in "`'\"":
            raise _at(text, position, f"The quote {character} is never closed")
        if character in _CLOSERS:
            open_brackets.append(_CLOSERS[character])
            if len(open_brackets) > MAX_DEPTH:
                raise _at(text, position, f"Brackets are nested over {MAX_DEPTH} deep")
        elif character in ")]}":
            if not open_brackets or open_brackets.pop() != character:
                raise _at(text, position, f"The bracket {character} has no partner")
        elif not open_brackets:
            yield position, character
    if open_brackets:
        raise _at(text, len(text), f"A closing {open_brackets[-1]} is missing")


def _at(text: str, position: int, problem: str) -> CPCAError:
    before = text[max(position - 40, 0) : position + 1]
    return CPCAError(f"{problem}, at the end of {before!r}. Mend the formula there.")


def _parse(text: str, intercept: bool, unused: Callable[[], Sequence[str]]) -> list[Any]:
    # formulaic confuses a column named `1` with the intercept, so it never sees quoted names.
    hidden, names = hide_names(text)
    if re.search(r"\bCondition\s*\(", QUOTED.sub("", hidden)):
        raise CPCAError(
            "Condition() must be a term of its own, added with '+': write Condition(a:b), "
            f"not Condition(a):b. Found in {shorten(text.strip(), 60)!r}."
        )
    aliases = {name: alias for alias, name in names.items()}
    for name in unused() if has_dot(text) else ():
        if name not in aliases and not name.isidentifier():
            aliases[name] = f"_quoted_{len(aliases)}_"
            names[aliases[name]] = name
    available = [aliases.get(name, name) for name in unused()] if has_dot(text) else []
    context = {"__formulaic_variables_available__": available}
    context["__formulaic_variables_used_lhs__"] = []
    with explained(f"Cannot read the design {shorten(text.strip(), 60)!r}"):
        if re.search(r"[*:/^%]", hidden):
            _check_expansion(_PARSERS[intercept].get_ast(hidden, context=context), len(available))
        parsed = Formula(hidden, _parser=_PARSERS[intercept], _context=context)
        terms = [_factors(term, names) for term in parsed]
    if len(terms) > MAX_TERMS or any(len(term) > MAX_ORDER for term in terms):
        raise _too_large()
    return terms


def _factors(term: Any, names: dict[str, str]) -> tuple[Factor, ...]:
    factors = []
    for factor in term.factors:
        kind = factor.eval_method.value
        if factor.expr in names:
            factors.append(Factor(names[factor.expr], "lookup"))
        elif (factor.expr, kind) != ("1", "literal"):
            text = re.sub(r"_quoted_\d+_", lambda m: f"`{names.get(m[0], m[0])}`", factor.expr)
            factors.append(Factor(text, kind))
    return tuple(factors)


def _check_expansion(tree: Any, dot: int) -> None:
    """Bound the number of products before formulaic starts to multiply them out."""
    order, pending = [], [tree]
    while pending:
        order.append(pending.pop())
        pending.extend(getattr(order[-1], "args", ()))
    counts: dict[int, float] = {}
    for node in reversed(order):
        sizes = [counts[id(argument)] for argument in getattr(node, "args", ())]
        symbol = node.operator.symbol if hasattr(node, "operator") else ""
        count = max(sum(sizes), dot if symbol == "." else 1)
        if symbol in ("*", ":") and len(sizes) == 2:
            count = sizes[0] * sizes[1] + (symbol == "*") * count
        elif symbol in ("**", "^"):
            power = str(getattr(node.args[1], "token", ""))
            if power.isdigit() and int(power) > MAX_DEPTH:
                raise _too_large()
            count = sizes[0] ** (int(power) if power.isdigit() else 1)
        if count > 20 * MAX_TERMS:
            raise _too_large()
        counts[id(node)] = count


def _too_large() -> CPCAError:
    return CPCAError(
        f"The formula expands too far: the limits are {MAX_TERMS:,} terms and {MAX_ORDER} factors "
        "in one interaction. Use fewer '*' and '**', or pass the predictors as one matrix."
    )
