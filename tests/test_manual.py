"""The manual's examples and the notebooks run, and its links lead somewhere."""

import re
import shutil

import nbformat
import pytest

from tests.commands import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_in_order(cells, name):
    namespace = {"__name__": "__main__"}
    for cell in cells:
        exec(compile(cell, name, "exec"), namespace)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda x: x.name)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copy(ROOT / "tests" / "boards" / "same-digits.txt", tmp_path / "boards.txt")
    monkeypatch.chdir(tmp_path)
    run_in_order(examples(page), page.name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
@pytest.mark.slow
@pytest.mark.every_platform
def test_notebooks_run_at_a_small_size(path, tmp_path, monkeypatch):
    from IPython.core.interactiveshell import InteractiveShell

    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    shell = InteractiveShell()
    shell.display_formatter.active_types = shell.display_formatter.format_types
    for cell in notebook.cells:
        if cell.cell_type == "code":
            shell.run_cell(cell.source.replace("SMALL = False", "SMALL = True")).raise_error()
    assert shell.user_ns["SMALL"] and shell.last_execution_result.result is not None


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_can_be_read_unrun(path):
    cells = [x for x in nbformat.read(path, as_version=4).cells if x.cell_type == "code"]
    assert all(cell.execution_count for cell in cells) and cells[-1].outputs
    assert [x for cell in cells for x in cell.outputs if x.output_type == "error"] == []
