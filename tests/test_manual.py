"""The README, the manual and the notebooks run, and the public interface is as pinned."""

import dataclasses
import doctest
import inspect
import re
import typing
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import cpca

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text("utf-8")
]


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
        plt.close("all")
    printed = capsys.readouterr().out
    assert printed or list(tmp_path.iterdir())
    assert all(shown in printed for shown in blocks(page, "text"))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_notebook_has_saved_outputs_and_runs_cleanly(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in code for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("CPCAWarning" in output.get("text", "") for output in outputs)


def signature(function):
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def interface(owner=cpca, prefix=""):
    """(line, object) for every public name."""
    names = owner.__all__ if inspect.ismodule(owner) else [n for n in dir(owner) if n[0] != "_"]
    if owner is cpca:
        names = [*names, *cpca._ESTIMATORS]
    elif owner.__name__ in cpca._ESTIMATORS:  # what they inherit is scikit-learn's
        names = ["__init__", *(n for n in vars(owner) if n[0] != "_" and not n.startswith("set_"))]
    for name in sorted(names):
        value = getattr(owner, name)
        yield prefix + name + (signature(value) if inspect.isfunction(value) else ""), value
        if dataclasses.is_dataclass(value):
            yield from ((f"{name}.{field.name}", value) for field in dataclasses.fields(value))
        elif inspect.ismodule(value) or (
            inspect.isclass(value) and not issubclass(value, Exception)
        ):
            yield from interface(value, f"{name}.")


def test_the_public_interface_is_as_pinned():
    pinned = (ROOT / "tests" / "reference" / "interface.txt").read_text("utf-8").splitlines()
    assert [line for line, _ in interface()] == pinned


def test_every_public_argument_has_a_type_that_informs():
    functions = [value for _, value in interface() if inspect.isfunction(value)]
    hints = [
        (f.__qualname__, *hint) for f in functions for hint in typing.get_type_hints(f).items()
    ]
    assert len(hints) > 300
    assert [hint for hint in hints if typing.Any in (hint[2], *typing.get_args(hint[2]))] == []


def test_everything_public_is_documented():
    assert [line for line, value in interface() if not inspect.getdoc(value)] == []
    listed = re.findall(r"::: cpca\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert sorted(listed) == sorted([*cpca.__all__, *cpca._ESTIMATORS])


def test_the_examples_in_docstrings_run():
    documented = {inspect.getdoc(value): line for line, value in interface()}
    runner = doctest.DocTestRunner()
    for text, line in documented.items():
        runner.run(doctest.DocTestParser().get_doctest(text or "", {}, line, None, None))
    assert runner.tries > 100
    assert runner.failures == 0


def test_every_callable_gives_its_arguments_its_result_and_an_example():
    lacking = []
    for line, value in interface():
        if not inspect.isfunction(value) or value.__name__ == "__init__":
            continue
        text = inspect.getdoc(value)
        names = [name for name in inspect.signature(value).parameters if name != "self"]
        lacking += [(line, n) for n in names if not re.search(rf"^ +\**{n}:", text, re.M)]
        lacking += [(line, part) for part in ("Returns:", ">>> ") if part not in text]
    assert lacking == []


def test_every_method_names_its_source_and_the_package_says_where_to_start():
    methods = "cpca ca mca dbrda permanova gmanova preference cancorr pls pls_path gcca latent dcdd"
    assert [m for m in methods.split() if "References:" not in getattr(cpca, m).__doc__] == []
    assert all(method in cpca.__doc__ for method in methods.split())
    assert doctest.testmod(cpca).failed == 0
