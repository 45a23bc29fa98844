"""A summary as text, HTML and LaTeX, on statsmodels' table class. Labels always stay text."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from cpca.report.formats import as_strings

WIDTH = 80
_MOST_ROWS, _MOST_COLUMNS = 60, 12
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
.cpca .facts td, .cpca .facts th, .cpca th.stub {text-align: left}
.cpca p {margin: .2em 0; max-width: 48em}
</style>"""


class Summary:
    """What `summary()` returns. Print it, show it in Jupyter, or call `as_latex()`."""

    def __init__(
        self,
        title: str,
        facts: Mapping[str, Any],
        sections: Mapping[str, pd.DataFrame],
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self._notes = title, [_clean(note) for note in notes]
        self._facts = {name: _clean(value) for name, value in facts.items()}
        self._sections = {}
        for name, frame in sections.items():
            if frame.size:
                header, rows = as_strings(frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS])
                cleaned = [[_clean(cell) for cell in row] for row in [header, *rows]]
                self._sections[name] = (cleaned, frame.index.nlevels)
            if len(frame) > _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
                shown = min(len(frame), _MOST_ROWS), min(frame.shape[1], _MOST_COLUMNS)
                size = f"{len(frame):,} x {frame.shape[1]:,}"
                self._notes.append(f"{name}: showing {shown[0]} x {shown[1]} of {size}.")

    @property
    def tables(self) -> list[Any]:
        """The facts and then each table, as statsmodels `SimpleTable` objects."""
        sections = [_table(rows, stubs, name) for name, (rows, stubs) in self._sections.items()]
        return [self._fact_table(str, None), *sections]

    def as_text(self) -> str:
        """Plain text, at most 80 columns wide."""
        blocks = [self._title, "=" * WIDTH]
        blocks += [self._fact_table(str, WIDTH).as_text(table_dec_above="", table_dec_below="")]
        for name, (rows, stubs) in self._sections.items():
            blocks += ["", *textwrap.wrap(_clean(name), WIDTH)]
            blocks += [_table(p, stubs).as_text(table_dec_above="-") for p in _fitted(rows, stubs)]
        blocks += [""] * bool(self._notes)
        blocks += [
            textwrap.fill(n, WIDTH, initial_indent="* ", subsequent_indent="  ")
            for n in self._notes
        ]
        return "\n".join(line.rstrip() for line in "\n".join(blocks).splitlines())

    def as_html(self) -> str:
        """An HTML fragment."""
        facts = self._fact_table(_escape_html, None).as_html().replace("simpletable", "facts", 1)
        blocks = [f"<h4>{_escape_html(self._title)}</h4>", facts]
        for name, (rows, stubs) in self._sections.items():
            escaped = [[_escape_html(cell) for cell in row] for row in rows]
            table = _table(escaped, stubs, _escape_html(name)).as_html()
            marked = (
                row.replace("<th>", '<th class="stub">', stubs) for row in table.split("<tr>")
            )
            blocks.append("<tr>".join(marked))
        blocks += [f"<p>{_escape_html(note)}</p>" for note in self._notes]
        classes = "cpca tex2jax_ignore mathjax_ignore"
        return f'{_STYLE}\n<div class="{classes}">\n' + "\n".join(blocks) + "\n</div>"

    def as_latex(self) -> str:
        """LaTeX tables, which need the `booktabs` package, and LuaLaTeX for non-Latin scripts."""
        options = {"center": False, "replacements": {}}
        blocks = [rf"\noindent\textbf{{{_escape_latex(self._title)}}}\nopagebreak"]
        blocks.append(
            r"\noindent" + self._fact_table(_escape_latex, 70).as_latex_tabular(**options)
        )
        for name, (rows, stubs) in self._sections.items():
            blocks.append(rf"\medskip\noindent\textbf{{{_escape_latex(name)}}}\nopagebreak")
            for piece in _fitted(rows, stubs):
                escaped = [[_escape_latex(cell) for cell in row] for row in piece]
                blocks.append(r"\noindent" + _table(escaped, stubs).as_latex_tabular(**options))
        return "\n\n".join(blocks + [rf"\noindent {_escape_latex(note)}" for note in self._notes])

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _fact_table(self, escape: Callable[[str], str], width: int | None) -> Any:
        from statsmodels.iolib.table import SimpleTable

        room = 10**6 if width is None else width - max(map(len, self._facts), default=0) - 2
        rows = [
            ("" if k else escape(name), escape(line))
            for name, value in self._facts.items()
            for k, line in enumerate(textwrap.wrap(value, room, break_on_hyphens=False) or [""])
        ]
        stubs, values = [name for name, _ in rows], [[line] for _, line in rows]
        return SimpleTable(values, stubs=stubs, data_aligns="l", txt_fmt={"colsep": "  "})


def _table(rows: list[list[str]], stubs: int, title: str = "") -> Any:
    from statsmodels.iolib.table import SimpleTable

    table = SimpleTable(
        rows[1:], rows[0], title=title, header_align="r", data_aligns="r", txt_fmt={"colsep": "  "}
    )
    for row in table:
        for cell in row[:stubs]:
            cell.datatype = "stub"
    return table


def _fitted(rows: list[list[str]], stubs: int) -> list[list[list[str]]]:
    """Shorten the labels, and then split by columns, until each piece fits the width."""
    widths = [max(len(row[k]) for row in rows) for k in range(len(rows[0]))]
    widths[stubs:] = [min(width, 36) for width in widths[stubs:]]
    while sum(widths) + 2 * (len(widths) - 1) > WIDTH and max(widths[:stubs]) > 32 // stubs:
        widths[widths.index(max(widths[:stubs]))] -= 1
    groups: list[list[int]] = [[]]
    for k in range(stubs, len(widths)):
        if groups[-1] and sum(widths[j] + 2 for j in [*range(stubs), *groups[-1], k]) - 2 > WIDTH:
            groups.append([])
        groups[-1].append(k)
    return [
        [[_cut(row[k], widths[k]) for k in [*range(stubs), *group]] for row in rows]
        for group in groups
    ]


def _cut(text: str, width: int) -> str:
    """Labels often differ only at the end, so the middle goes."""
    if len(text) <= width:
        return text
    tail = (width - 2) // 2
    return text[: width - 2 - tail] + ".." + text[-tail:]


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
