"""A summary as text, HTML and LaTeX, on statsmodels' table class. Labels always stay text."""

from __future__ import annotations

import html
import re
import sys
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from cpca.arguments import Seed, SSType
from cpca.errors import CPCAError, check_choice, check_count, warn
from cpca.report.formats import as_strings
from cpca.report.text_layout import (
    WIDTH,
    encodable,
    padded,
    pieces_that_fit,
    table_lines,
    width_of,
    wrapped,
)

_MOST_ROWS = 60
_MOST_COLUMNS = 12
_LATEX = {char: "\\" + char for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "`": r"\textasciigrave{}",
}
# No colours: the table takes those of the notebook's theme.
_STYLE = """<style>
.cpca table {border-collapse: collapse; margin: .3em 0 1em; table-layout: auto;
  font-variant-numeric: tabular-nums}
.cpca caption {caption-side: top; text-align: left; font-weight: bold; color: inherit;
  white-space: nowrap}
.cpca td, .cpca th {padding: .15em .6em; text-align: right}
.cpca tr:first-child th {border-bottom: 1px solid}
.cpca .facts tr th {border: 0}
.cpca .facts td, .cpca .facts th, .cpca .stub {text-align: left}
.cpca p {margin: .2em 0; max-width: 48em}
</style>"""


@dataclass(frozen=True)
class SummaryOptions:
    """The arguments of `summary()`."""

    typ: SSType = 1
    full: bool = False
    permutations: int = 0
    seed: Seed = None

    def __post_init__(self) -> None:
        check_choice("full", self.full, (True, False))
        check_count("permutations", self.permutations, least=0)
        if self.seed is not None and not self.permutations:
            warn("seed= has no effect without permutations=, as in summary(permutations=999).")

    def refuse_permutations(self, remedy: str) -> None:
        if self.permutations:
            raise CPCAError(f"This summary has no permutation test. {remedy}".strip())


DEFAULT_SUMMARY = SummaryOptions()


class _Section(NamedTuple):
    """A table as text."""

    rows: list[list[str]]  # the header first
    stubs: int  # how many columns are labels
    is_left: list[bool]  # labels and words stand to the left, and numbers to the right

    @classmethod
    def of(cls, frame: pd.DataFrame) -> _Section:
        shown = frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
        header, rows = as_strings(shown)
        cleaned = [[_clean(cell) for cell in row] for row in [header, *rows]]
        are_words = [_holds_words(column) for _, column in shown.items()]
        return cls(cleaned, frame.index.nlevels, [True] * frame.index.nlevels + are_words)

    def mapped(self, change: Callable[[str], str]) -> _Section:
        return self._replace(rows=[[change(cell) for cell in row] for row in self.rows])

    def pieces(self) -> list[_Section]:
        """Side by side, these would be too wide for a page."""
        return [
            _Section(rows, self.stubs, [self.is_left[k] for k in columns])
            for columns, rows in pieces_that_fit(self.rows, self.stubs)
        ]


class Summary:
    """What `summary()` returns. Print it, show it in Jupyter, or call `as_latex()`."""

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        sections: Mapping[str, pd.DataFrame],
        notes: Sequence[str] = (),
        *,
        listed: Callable[[], Mapping[str, pd.DataFrame]] | None = None,
    ) -> None:
        """`listed` gives the first entries of `tables`, whose positions programs rely on."""
        self._title = title
        self._facts = {name: _clean(value) for name, value in facts.items()}
        self._sections = _as_sections(sections)
        self._notes = [_clean(note) for note in notes]
        self._listed = listed
        for name, frame in sections.items():
            height, width = frame.shape
            if height > _MOST_ROWS or width > _MOST_COLUMNS:
                shown = f"{min(height, _MOST_ROWS)} x {min(width, _MOST_COLUMNS)}"
                self._notes.append(f"{name}: showing {shown} of {height:,} x {width:,}.")

    @property
    def tables(self) -> list[Any]:
        """The facts and then each table, as statsmodels `SimpleTable` objects with a `title`.

        The list also holds the tables that only `summary(full=True)` prints. A table keeps its
        position in later versions, and new ones go at the end.
        """
        sections = self._sections
        if self._listed is not None:
            sections = _as_sections(self._listed()) | sections
        tables = [_table(section, name) for name, section in sections.items()]
        return [self._fact_table(str, None), *tables]

    def as_text(self) -> str:
        """The summary as `print()` shows it.

        Returns:
            Plain text, at most 80 columns wide.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> text = res.summary().as_text()
        """
        return self._text(str)

    def as_html(self) -> str:
        """The summary as Jupyter shows it.

        Returns:
            An HTML fragment.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> html = res.summary().as_html()
        """
        facts = self._fact_table(_escape_html, None).as_html().replace("simpletable", "facts", 1)
        blocks = [f"<h4>{_escape_html(self._title)}</h4>", facts]
        for name, section in self._sections.items():
            table = _table(section.mapped(_escape_html), _escape_html(name)).as_html()
            blocks.append("<tr>".join(_aligned(row, section) for row in table.split("<tr>")))
        blocks += [f"<p>{_escape_html(note)}</p>" for note in self._notes]
        classes = "cpca tex2jax_ignore mathjax_ignore"
        return f'{_STYLE}\n<div class="{classes}">\n' + "\n".join(blocks) + "\n</div>"

    def as_latex(self) -> str:
        """The summary for a LaTeX document.

        Returns:
            LaTeX tables, which need the `booktabs` package, and LuaLaTeX for non-Latin scripts.

        Examples:
            >>> from cpca import cpca, datasets
            >>> res = cpca("distance ~ sex", datasets.load("growth")).fit()
            >>> latex = res.summary().as_latex()
        """
        options = {"center": False, "replacements": {}}
        blocks = [rf"\noindent\textbf{{{_escape_latex(self._title)}}}\nopagebreak"]
        blocks.append(
            r"\noindent" + self._fact_table(_escape_latex, 70).as_latex_tabular(**options)
        )
        for name, section in self._sections.items():
            blocks.append(rf"\medskip\noindent\textbf{{{_escape_latex(name)}}}\nopagebreak")
            for piece in section.pieces():
                table = _table(piece.mapped(_escape_latex))
                blocks.append(r"\noindent" + table.as_latex_tabular(**options))
        return "\n\n".join(blocks + [rf"\noindent {_escape_latex(note)}" for note in self._notes])

    def __str__(self) -> str:
        # print() would fail on a label that the console's code page lacks.
        return self._text(partial(encodable, encoding=getattr(sys.stdout, "encoding", None)))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _text(self, escape: Callable[[str], str]) -> str:
        lines = [escape(self._title), "=" * WIDTH]
        widest = max(map(width_of, self._facts), default=0)
        for name, value in self._facts.items():
            for line in wrapped(escape(value), WIDTH - widest - 2):
                lines.append(f"{padded(escape(name), widest, left=True)}  {line}")
                name = ""
        for name, section in self._sections.items():
            lines += ["", *wrapped(escape(_clean(name)), WIDTH)]
            for place, piece in enumerate(section.mapped(escape).pieces()):
                if place:
                    lines.append("")
                lines += table_lines(piece.rows, piece.is_left)
        if self._notes:
            lines.append("")
        for note in self._notes:
            first, *others = wrapped(escape(note), WIDTH - 2)
            lines += [f"* {first}", *(f"  {line}" for line in others)]
        return "\n".join(line.rstrip() for line in lines)

    def _fact_table(self, escape: Callable[[str], str], width: int | None) -> Any:
        from statsmodels.iolib.table import SimpleTable

        room = 10**6 if width is None else width - max(map(len, self._facts), default=0) - 2
        rows = [
            ("" if k else escape(name), escape(line))
            for name, value in self._facts.items()
            for k, line in enumerate(wrapped(value, room))
        ]
        stubs = [name for name, _ in rows]
        values = [[line] for _, line in rows]
        return SimpleTable(values, stubs=stubs, data_aligns="l", txt_fmt={"colsep": "  "})


def _as_sections(frames: Mapping[str, pd.DataFrame]) -> dict[str, _Section]:
    return {name: _Section.of(frame) for name, frame in frames.items() if frame.size}


def _holds_words(column: pd.Series) -> bool:
    """Whether it is text, and not numbers that were formatted beforehand."""
    if column.dtype.kind in "fiub":
        return False
    return any(re.search(r"[^\d\s.,+\-<e%]", str(cell)) for cell in column)


def _table(section: _Section, title: str = "") -> Any:
    from statsmodels.iolib.table import SimpleTable

    header, *rows = section.rows
    aligns = "".join("l" if is_left else "r" for is_left in section.is_left)
    table = SimpleTable(
        rows, header, title=title, header_align="r", data_aligns=aligns, txt_fmt={"colsep": "  "}
    )
    for row in table:
        for cell in row[: section.stubs]:
            cell.datatype = "stub"
    return table


def _aligned(row: str, section: _Section) -> str:
    """Mark the cells of one HTML row that stand to the left."""
    is_left = iter(section.is_left)
    return re.sub(
        r"<(t[hd])>", lambda tag: f'<{tag[1]} class="stub">' if next(is_left) else tag[0], row
    )


def _clean(value: Any) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", str(value))


def _escape_html(text: str) -> str:
    return html.escape(text).replace("$", "&#36;")


def _escape_latex(text: str) -> str:
    return "".join(_LATEX.get(character) or _greek(character) for character in text)


def _greek(character: str) -> str:
    """pdfLaTeX has no Greek text, and names such as δ15N are common."""
    if not ("α" <= character <= "ω" or character in "ΓΔΘΛΞΠΣΦΨΩ") or character in "ος":
        return character
    name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
    return rf"\ensuremath{{\{name.title() if character.isupper() else name}}}"
