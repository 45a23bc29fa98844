"""The text of a formula: its three sides, its brackets and its quotes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

from cpca.errors import CPCAError, shorten

MAX_DEPTH = 30

QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.DOTALL)
_DOTTED = re.compile(QUOTED.pattern + r"|(?<![\w.])(?P<dotted>[^\W\d]\w*(?:\.+\w+)+)", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SHAPE = "Write 'responses ~ row design | column design'; the bar and what follows are optional."


@dataclass(frozen=True)
class Sides:
    responses: str
    rows: str
    cols: str | None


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
    pieces = []
    start = 0
    before = ""
    for position, character in _top_level(text):
        if character in separators:
            pieces.append((before, text[start:position].strip()))
            start = position + 1
            before = character
    return [*pieces, (before, text[start:].strip())]


def call_of(text: str) -> tuple[str, str] | None:
    """The name and arguments of `name(arguments)`; the name is empty for plain brackets."""
    match = re.fullmatch(r"([\w.]*)\s*\((.*)\)", text, re.DOTALL)
    if match is None or any(at > match.start(2) - 1 for at, _ in _top_level(text)):
        return None
    depth = 0
    for character in QUOTED.sub("", match[2]):
        depth += {"(": 1, ")": -1}.get(character, 0)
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


def spelt_one_way(text: str) -> str:
    """Without the quotes of a name that also stands bare, or formulaic would see two names."""
    bare = set(re.findall(r"(?<![\w.])[^\W\d]\w*(?![\w.]|\s*\()", QUOTED.sub(" ", text)))

    def unquoted(match: re.Match[str]) -> str:
        name = match[0][1:-1]
        return name if match[0][0] == "`" and name in bare and not iskeyword(name) else match[0]

    return QUOTED.sub(unquoted, text)


def has_dot(text: str) -> bool:
    return re.search(r"(?<![\w.)\]])\.(?![\w.])", QUOTED.sub("q", text)) is not None


def plain_name(text: str) -> str | None:
    """The name, if the text is nothing but one."""
    return text.strip("`") if re.fullmatch(r"`[^`]*`|[\w.]+", text) else None


def quote_dotted(text: str, is_name: Callable[[str], bool]) -> str:
    """Back-quote R's names, such as Leaf.Area, which Python would take for an attribute."""

    def quoted(match: re.Match[str]) -> str:
        parts = (match["dotted"] or "").split(".")
        is_called = text[match.end() :].lstrip().startswith("(")
        longest = len(parts) - 1 if is_called else len(parts)
        for length in range(longest, 1, -1):
            if is_name(name := ".".join(parts[:length])):
                return ".".join([f"`{name}`", *parts[length:]])
        return match[0]

    return _DOTTED.sub(quoted, text) if "." in text else text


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
