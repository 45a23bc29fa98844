"""A MkDocs hook: run each page's Python, and put what it prints and draws under it."""

import base64
import contextlib
import io
import re
import tempfile
import warnings

import matplotlib
import pandas as pd

from cpca import CPCAWarning, Summary

matplotlib.use("Agg")

CODE = re.compile(r"```python\n(.*?)```\n", re.S)
MOST_LINES = 20  # of anything but a summary


def number(value):
    """Four decimals, where that shows something."""
    if value % 1 == 0 and abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:.1e}" if abs(value) < 5e-5 else f"{value:.4f}"


DISPLAY = {"expand_frame_repr": False, "max_columns": 12, "max_colwidth": 70}
DISPLAY |= {"float_format": number}


def on_page_markdown(markdown, **_):
    names = {}
    options = [x for key, value in DISPLAY.items() for x in (f"display.{key}", value)]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context(*options),
    ):
        return CODE.sub(lambda match: match[0] + outputs(match[1], names), markdown)


def outputs(code, names):
    import matplotlib.pyplot as plt

    texts = []

    def show(*values, sep=" "):
        lines = sep.join(map(str, values)).splitlines()
        if len(lines) > MOST_LINES and not isinstance(values[0], Summary):
            lines = [*lines[: MOST_LINES - 8], "⋮"]
        texts.append("\n".join(lines))

    with warnings.catch_warnings():
        warnings.simplefilter("always", CPCAWarning)
        warnings.showwarning = lambda message, kind, *_: texts.append(f"{kind.__name__}: {message}")
        names["print"] = show
        exec(code, names)
    found = ["```text\n" + "\n\n".join(texts) + "\n```"] if texts else []
    for figure in plt.get_fignums():
        plt.figure(figure).savefig(image := io.BytesIO(), format="png", dpi=90)
        data = base64.b64encode(image.getvalue()).decode()
        found.append(f"![The plot that this code draws](data:image/png;base64,{data})")
    plt.close("all")
    return "".join(f"\n{piece}\n" for piece in found)
