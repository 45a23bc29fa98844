"""One design's text as terms: `Condition()`, `Error()`, `.`, and the rest by formulaic."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, TypeAlias

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet

from cpca.errors import CPCAError, explained, shorten, suggestion, warn
from cpca.formula.text.r_spellings import check_no_bar, check_spelling
from cpca.formula.text.random_terms import WrittenRandom, written_random
from cpca.formula.text.sets import with_sets_written_out
from cpca.formula.text.syntax import (
    QUOTED,
    call_of,
    has_dot,
    hide_names,
    quote_dotted,
    spelt_one_way,
    split,
)

MAX_TERMS = 5000
MAX_ORDER = 8

_MOST_STEPS = 20 * MAX_TERMS  # terms on the way, before repeats and removals


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        powers = [
            Operator(symbol, arity=2, precedence=500, associativity="right", to_terms=_power)
            for symbol in ("**", "^")
        ]
        return [x for x in super().operators if x.symbol not in ("**", "^")] + powers


def _power(base: Any, exponent: Any) -> Any:
    """formulaic's terms in its order, without listing all n^k products to find the few distinct."""
    written = " + ".join(map(str, exponent))
    if not written.isdecimal() or int(written) == 0:
        raise CPCAError(f"In a design, a power must be a positive integer, not {written!r}.")
    terms = list(base)
    for _ in range(min(int(written), len(terms)) - 1):
        terms = list(dict.fromkeys(term * other for term in terms for other in base))
        if len(terms) > MAX_TERMS * 2:
            raise _too_large()
    return OrderedSet(terms)


_PARSERS = {
    flag: DefaultFormulaParser(operator_resolver=_Operators(), include_intercept=flag)
    for flag in (True, False)
}


@dataclass(frozen=True)
class Factor:
    """One variable or expression within a term."""

    text: str  # as written
    kind: str  # "lookup", "python", "literal", or "trend" for one degree of a trend
    code: str = field(default="", compare=False)  # the text, with dotted names back-quoted


Product: TypeAlias = tuple[Factor, ...]


@dataclass(frozen=True)
class Terms:
    """A design as written. The intercept is the empty product."""

    conditions: tuple[Product, ...]
    model: tuple[Product, ...]
    written_intercept: bool
    errors: tuple[Product, ...] = ()
    random: tuple[Random, ...] = ()

    @property
    def error_factors(self) -> list[Factor]:
        """Those that name units: in Error(), or right of a random term's bar."""
        terms = [*self.errors, *(term.grouping for term in self.random)]
        return list(dict.fromkeys(factor for term in terms for factor in term))

    @property
    def slope_factors(self) -> list[Factor]:
        return list(dict.fromkeys(f for term in self.random for f in term.effects.factors))

    @property
    def factors(self) -> list[Factor]:
        every = (factor for term in self.conditions + self.model for factor in term)
        return [factor for factor in dict.fromkeys(every) if factor.kind != "literal"]


@dataclass(frozen=True)
class Random:
    """One of lme4's random terms, whose effects may all be correlated."""

    effects: Terms
    grouping: Product

    @property
    def name(self) -> str:
        return _text_of(self.grouping)

    @property
    def label(self) -> str:
        slopes = [_text_of(term) for term in self.effects.model if term]
        intercept = "1" if () in self.effects.model else "0"
        return f"({' + '.join([intercept, *slopes])} | {self.name})"


def _text_of(term: Product) -> str:
    return ":".join(factor.text for factor in term)


@dataclass(frozen=True)
class Vocabulary:
    """What the reader must know of a side's variables."""

    columns: Sequence[str]
    is_name: Callable[[str], bool]  # a column, an index level or a name in scope
    block: Callable[[str], Sequence[str]]  # the columns that a stem or a selector stands for
    # Those that it stands for as a term, given the columns that are taken.
    predictors: Callable[[str, Collection[str]], Sequence[str]]


def named_terms(text: str, vocabulary: Vocabulary) -> Terms:
    """The terms, unchecked and with nothing for `.`: enough to tell which variables are named."""
    return _Reader(vocabulary, [], final=False).terms(text)


def read_terms(
    text: str, vocabulary: Vocabulary, taken: Collection[str] = (), errors: bool = False
) -> Terms:
    """The terms, with `.` for every column that is not `taken`. `errors` admits Error()."""
    unused = []
    if has_dot(text):
        unused = [name for name in dict.fromkeys(vocabulary.columns) if name not in taken]
    if has_dot(text) and not unused:
        warn(f"The '.' in {shorten(text, 60)!r} stands for nothing: no column is left for it.")
    terms = _Reader(vocabulary, unused, final=True, taken=taken).terms(text)
    if (terms.errors or terms.random) and not errors:
        misplaced = "Error()" if terms.errors else "A random term"
        raise CPCAError(
            f"{misplaced} belongs in the formula's row design, left of the bar. Found in "
            f"{shorten(text, 60)!r}. For a method of several blocks, use "
            "permutation_test(clusters=...)."
        )
    return terms


@dataclass(frozen=True)
class _Reader:
    vocabulary: Vocabulary
    unused: Sequence[str]
    final: bool
    taken: Collection[str] = ()

    def terms(self, text: str) -> Terms:
        check_spelling(text)
        conditions: list[Product] = []
        errors: list[Product] = []
        random: list[Random] = []
        rest = []
        for sign, piece in split(text, "+-"):
            call = call_of(piece)
            if call and call[0] == "Condition" and sign != "-":
                if not call[1].strip():
                    raise CPCAError("Condition() is empty. Name the terms to fit first.")
                conditions += self._products(call[1], intercept=False)
                if self.final and re.search(r"\b[01]\b", call[1]):
                    self._warn_of_no_intercept(call[1])
            elif call and call[0] == "Error" and sign != "-":
                errors += self._units(call[1])
            elif (written_term := written_random(piece)) and sign != "-":
                random += self._random(written_term)
            else:
                check_no_bar(piece)
                rest.append(f"{sign} {_as_term(piece)}")
        remainder = " ".join(rest).strip().removeprefix("+")
        model = self._products(remainder, intercept=True)
        written = bool(re.search(r"\b1\b", remainder)) and (
            () in replace(self, final=False)._products(remainder, intercept=False)
        )
        if has_dot(remainder):
            model = [term for term in model if term not in conditions or not term]
        kept = tuple(dict.fromkeys(conditions))
        return Terms(kept, tuple(model), written, tuple(errors), tuple(random))

    def _random(self, written: WrittenRandom) -> list[Random]:
        """As in lme4, a/b is a term for a and one for a:b, and || a term for each effect."""
        groupings = self._products(written.grouping, intercept=False, sets=False)
        effects = self._products(written.effects, intercept=True)
        if not (groupings and all(groupings) and effects) or has_dot(" ".join(written[:2])):
            raise CPCAError(
                f"({shorten(written.effects, 30)} | {shorten(written.grouping, 30)}) must name "
                "effects and the units that have them, as in (1 + time | subject)."
            )
        each = [tuple(effects)] if written.is_correlated else [(term,) for term in effects]
        return [Random(Terms((), own, True), grouping) for grouping in groupings for own in each]

    def _warn_of_no_intercept(self, text: str) -> None:
        if () not in replace(self, final=False)._products(text, intercept=True):
            warn(
                f"Condition({shorten(text, 40)}) leaves out the intercept, which has no effect "
                "there. Write '0 +' outside it."
            )

    def _units(self, text: str) -> list[Product]:
        products = []
        if text.strip() and "|" not in text:
            products = self._products(text, intercept=False, sets=False)
        if not products or has_dot(text) or not all(products):
            raise CPCAError(
                f"Error({shorten(text, 40)}) must name the units that were measured more than "
                "once, as in Error(subject) or Error(block/plot)."
            )
        return products

    def _products(self, text: str, intercept: bool, sets: bool = True) -> list[Product]:
        dotted = has_dot(text)
        code = self._blocks_written_out(text) if dotted else text
        if sets:
            code = with_sets_written_out(code, lambda x: self.vocabulary.predictors(x, self.taken))
        code = spelt_one_way(quote_dotted(code, self.vocabulary.is_name))
        # formulaic confuses a column named `1` with the intercept, so it never sees quoted names.
        hidden, names = hide_names(code)
        for name in re.findall(r"\b(Condition|Error)\s*\(", QUOTED.sub("", hidden)):
            raise CPCAError(
                f"{name}() must be a term of its own, added with '+': write {name}(a:b), "
                f"not {name}(a):b. Found in {shorten(text.strip(), 60)!r}."
            )
        aliases = {name: alias for alias, name in names.items()}
        for name in self.unused:
            if name not in aliases and not name.isidentifier():
                aliases[name] = f"_quoted_{len(aliases)}_"
                names[aliases[name]] = name
        available = tuple(aliases.get(name, name) for name in self.unused)
        context = _context(available)

        def products(terms: Any) -> list[Product]:
            return [_factors(term, names, text) for term in terms]

        with explained(f"Cannot read the design {shorten(text.strip(), 60)!r}"):
            if re.search(r"[-*:/^%]", hidden):
                nodes = _nodes(_PARSERS[intercept].get_ast(hidden, context=context))
                _check_expansion(nodes, len(self.unused))
                for node in nodes if self.final else ():
                    self._check(node, lambda n: products(n.to_terms(context=context)), dotted)
            terms = products(_parsed(hidden, intercept, available))
        if len(terms) > MAX_TERMS or any(len(term) > MAX_ORDER for term in terms):
            raise _too_large()
        return terms

    def _blocks_written_out(self, text: str) -> str:
        """In `. - t`, the stem t takes out t1, t2 and so on, as it does among the responses."""
        pieces = []
        for sign, piece in split(text, "+-"):
            block = self.vocabulary.block(piece) if sign == "-" else ()
            written = "(" + " + ".join(f"`{name}`" for name in block) + ")" if block else piece
            group = re.match(r"\(([^()]*)\)", piece)  # as in (. - t)**2
            if group and not block and has_dot(group[1]):
                written = f"({self._blocks_written_out(group[1])}){piece[group.end() :]}"
            pieces.append(f"{sign} {written}")
        return " ".join(pieces)

    def _check(self, node: Any, products: Callable[[Any], list[Product]], dotted: bool) -> None:
        """An operator that has no effect was meant as arithmetic, or holds a typing error."""
        symbol = _symbol(node)
        arguments = list(getattr(node, "args", ()))
        if symbol == "-":
            present = products(arguments[0]) if len(arguments) == 2 else []
            self._check_removal(present, products(arguments[-1]), dotted)
        elif symbol in ("^", "**", "*", ":", "/") and not _holds(node, "."):
            left = [term for term in products(arguments[0]) if term]
            if symbol == "/" and not left:
                raise CPCAError("In a design, '/' nests terms. For a reciprocal, write I(1 / x).")
            if symbol in ("^", "**"):
                is_power = len(left) == 1 and getattr(arguments[1], "token", None) != "1"
                repeated = left[0] if is_power else ()
            else:  # as in x:x and g*x*x, but not (a + b)*(a + c)
                right = {factor for term in products(arguments[1]) for factor in term}
                repeated = tuple(
                    f for term in left for f in term if f in right and not _holds(node, "+")
                )
            for name in [factor.code for factor in repeated][:1]:
                raise CPCAError(
                    f"In a design, '{symbol}' crosses terms, and {name} crossed with itself is "
                    f"only {name}. For a power, write I({name}**2) or poly({name}, 2)."
                )

    def _check_removal(self, present: list[Product], removed: list[Product], dotted: bool) -> None:
        there = set(map(frozenset, present))
        removed = [term for term in removed if term]
        absent = [term for term in removed if frozenset(term) not in there]
        for factor in (f for term in absent for f in term if f.kind == "lookup"):
            if not self.vocabulary.is_name(factor.text):
                raise CPCAError(
                    f"Cannot take {factor.text!r} out of the design: it is neither a column nor a "
                    f"name in scope.{suggestion(factor.text, self.vocabulary.columns)}"
                )
        # `.` has already left out a column that the call uses elsewhere, which is what was asked.
        left_out = dotted and all(
            len(t) == 1 and t[0].text in self.vocabulary.columns for t in absent
        )
        if removed and absent == removed and not left_out:
            warn(
                f"'- {':'.join(factor.text for factor in removed[0])}' removes nothing from the "
                "design, which has no such term before it. For a difference, write I(a - b)."
            )


def _as_term(piece: str) -> str:
    """Contrasts may be written out as Python has them: a name in quotes, a list or a dict."""
    if re.match(r"""\{\s*(["'])[^"']*\1\s*:.*\}$""", piece, re.DOTALL):
        return f"dict({piece})"  # formulaic would take the braces for its own
    if re.fullmatch(r"\[[-+\d\s.,/\[\]]*,[-+\d\s.,/\[\]]*\]", piece):
        return f"np.array({piece})"
    match = re.fullmatch(r"""(["'])([A-Za-z.]+)\1""", piece)
    return match[2] if match else piece


def _context(available: tuple[str, ...]) -> dict[str, Any]:
    """What formulaic needs to expand `.`."""
    return {
        "__formulaic_variables_available__": list(available),
        "__formulaic_variables_used_lhs__": [],
    }


@lru_cache(maxsize=32)
def _parsed(text: str, intercept: bool, available: tuple[str, ...]) -> tuple[Any, ...]:
    """Remembered, since a simulation or a selection fits the same text many times."""
    return tuple(Formula(text, _parser=_PARSERS[intercept], _context=_context(available)))


def _factors(term: Any, names: dict[str, str], written: str) -> Product:
    def restored(expression: str, quoted: Callable[[str], bool]) -> str:
        def name(match: re.Match[str]) -> str:
            original = names.get(match[0], match[0])
            return f"`{original}`" if quoted(original) else original

        return re.sub(r"_quoted_\d+_", name, expression)

    factors = []
    for factor in term.factors:
        kind = factor.eval_method.value
        code = restored(factor.expr, lambda name: True)
        if factor.expr in names:
            factors.append(Factor(names[factor.expr], "lookup", code))
        elif (factor.expr, kind) != ("1", "literal"):
            text = restored(factor.expr, lambda name: f"`{name}`" in written)
            factors.append(Factor(text, kind, code))
    return tuple(factors)


def _nodes(tree: Any) -> list[Any]:
    """Every node of formulaic's syntax tree, each after its arguments."""
    order = []
    pending = [tree]
    while pending:
        order.append(pending.pop())
        pending.extend(getattr(order[-1], "args", ()))
    return order[::-1]


def _holds(node: Any, symbol: str) -> bool:
    return any(_symbol(inner) == symbol for inner in _nodes(node))


def _symbol(node: Any) -> str:
    return node.operator.symbol if hasattr(node, "operator") else ""


def _check_expansion(nodes: list[Any], dot: int) -> None:
    """Bound the number of products before formulaic starts to multiply them out."""
    counts: dict[int, int] = {}
    for node in nodes:
        sizes = [counts[id(argument)] for argument in getattr(node, "args", ())]
        symbol = _symbol(node)
        count = max(sum(sizes), dot if symbol == "." else 1)
        if symbol in ("*", ":") and len(sizes) == 2:
            products = sizes[0] * sizes[1]
            count = products + count if symbol == "*" else products
        elif symbol in ("**", "^"):
            power = str(getattr(node.args[1], "token", ""))
            highest = min(int(power) if power.isdecimal() else 1, sizes[0], 64)
            count = sum(math.comb(sizes[0], k) for k in range(1, highest + 1))
        if symbol in ("*", ":", "**", "^"):  # a term is a set of the variables that are named
            names = {str(x.token) for x in _nodes(node) if not hasattr(x, "operator")}
            variables = len(names) + dot if _holds(node, ".") else len(names)
            count = min(count, 2 ** min(variables, 64))
        if count > _MOST_STEPS:
            raise _too_large()
        counts[id(node)] = count


def _too_large() -> CPCAError:
    return CPCAError(
        f"The formula expands too far: the limits are {MAX_TERMS:,} terms and {MAX_ORDER} factors "
        "in one interaction. Use fewer '*' and '**', or pass the predictors as one matrix."
    )
