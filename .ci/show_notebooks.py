"""A MkDocs hook: add each notebook to the site as a page, with its saved outputs."""

from pathlib import Path

import nbformat
from mkdocs.structure.files import File

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def on_files(files, config):
    for path in NOTEBOOKS.glob("*.ipynb"):
        cells = nbformat.read(path, 4).cells
        text = "\n\n".join(piece for cell in cells for piece in pieces(cell))
        text = text.replace("](../docs/", "](../")
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=text))
    return files


def pieces(cell):
    if cell.cell_type == "markdown":
        yield cell.source
        return
    # The other hook runs the blocks that are marked "python", and these have been run.
    yield f"```py\n{cell.source}\n```"
    for output in cell.outputs:
        data = output.get("data", {})
        if "image/png" in data:
            image = data["image/png"].replace("\n", "")
            yield f"![The plot that this code draws](data:image/png;base64,{image})"
        else:
            printed = output.get("text") or data.get("text/plain", "")
            yield f"```text\n{printed.rstrip()}\n```"
