"""What R's users type, and how it is written here."""

from __future__ import annotations

import re

from cpca.errors import CPCAError
from cpca.formula.text.syntax import QUOTED

_OURS = {
    **dict.fromkeys(("factor", "as.factor", "as.character"), "C(x)"),
    **dict.fromkeys(("ordered", "as.ordered"), "C(x, contr.poly)"),
    **dict.fromkeys(("as.numeric", "as.double"), "x.astype(float)"),
    **dict.fromkeys(("as.matrix", "as.data.frame"), "the block's name alone"),
    "as.integer": "x.astype(int)",
    "relevel": "C(x, contr.treatment(base='level'))",
    "ns": "cr(x, df=3, constraints='center')",
    "ifelse": "np.where(test, yes, no)",
    "is.na": "x.isna()",
    "interaction": "a:b",
    "decostand": "hellinger(Z), relative(Z), chord(Z), clr(Z) or scale(Z)",
    **dict.fromkeys(("pcnm", "dbmem"), "mem(x, y)"),
    "polym": "poly(x, y, degree=2)",
    "offset": "{y - x} as the response",
    "c": "a list as [1, 2], and several responses as y1 + y2",
    "TRUE": "True",
    "FALSE": "False",
}


def translation(name: str) -> str:
    """A sentence to end an error with, or nothing if the name is not R's."""
    if name in ("factor", "as.factor"):
        return f" Write C() for R's {name}()."
    return f" For R's {name}, write {_OURS[name]}." if name in _OURS else ""


def check_spelling(text: str) -> None:
    """Refuse what Python could not even read, such as as.factor(g) and d$x."""
    bare = QUOTED.sub("q", text)
    for name in re.findall(r"(?<![\w.])((?:as|is)\.[\w.]+)\s*\(", bare):
        raise CPCAError(f"There is no function {name}() in a formula.{translation(name)}")
    for degree in re.findall(r"(?<![\w.])poly\(\s*(?:degree\s*=\s*)?(\d+)\s*\)", bare):
        raise CPCAError(
            f"poly() needs a variable, as in poly(age, {degree}). For polynomials over the "
            f"responses in their order, write trend({degree}) right of the bar."
        )
    for coding in re.findall(r"(contr\.(?:poly|sum))\(\s*\d+\s*\)", bare):
        raise CPCAError(f"A coding counts the levels itself. Write {coding}, without the number.")
    for table, column in re.findall(r"([\w.]+)\$([\w.]+)", bare):
        raise CPCAError(
            f"For R's {table}${column}, pass the table as data= and write {column}, or write "
            f"{{{table}[{column!r}]}}."
        )


def check_no_bar(term: str) -> None:
    """Refuse a random term within another, or taken out with '-'."""
    if re.search(r"(?<![\w.\]])\(\s*[01]\s*(\+[^()|]*)?\|", QUOTED.sub("q", term)):
        raise CPCAError(
            "A random term must stand alone, added with '+', as in y ~ time + (1 | subject). "
            f"Found in {term!r}."
        )
