"""The manual's examples and the notebooks run, and its links lead somewhere."""

import functools
import re
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

import jax
import nbformat
import pytest

import mcts_jax as mj
from mcts_jax.checking import paths, report
from tests.commands import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def small_cells(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    code = (cell.source for cell in notebook.cells if cell.cell_type == "code")
    return [cell.replace("SMALL = False", "SMALL = True") for cell in code]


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


def commands_in(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    lines = re.findall(r"^python (train|evaluate)\.py (.*)", "".join(blocks), re.MULTILINE)
    # A capital I stands for a number that differs from host to host.
    return [[name, *shlex.split(re.sub(r" I$", " 0", x), comments=True)] for name, x in lines]


@pytest.mark.parametrize("page", [x for x in PAGES if commands_in(x)], ids=lambda x: x.name)
def test_the_commands_have_flags_that_exist(page, command, monkeypatch):
    for name in ("train", "evaluate"):
        monkeypatch.setattr(f"mcts_jax.cli.{name}.run", lambda options: 0)
    for arguments in commands_in(page):
        assert command(*arguments) == (0, "", ""), arguments


def test_the_thesis_commands_start_different_runs_and_ignore_no_flag(
    command, trained, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mcts_jax.training.trainer.Trainer._require_memory", lambda *_: None)
    commands = [x for x in commands_in(ROOT / "docs" / "thesis.md") if x[0] == "train"]
    for arguments in commands:
        code, _, errors = command(*arguments)
        assert code == 0 and "warning" not in errors, (arguments, errors)
    assert len({config for _, config in trained}) == len(commands) == 11


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.stem)
@pytest.mark.slow
@pytest.mark.every_platform
def test_notebooks_run_at_a_small_size(path, tmp_path, monkeypatch):
    from IPython.core.interactiveshell import InteractiveShell

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    # The device's check has no small size, so here it takes one path.
    monkeypatch.setattr(report, "_checks", lambda: {"tree search": paths.tree_search})
    shell = InteractiveShell()
    shell.display_formatter.active_types = shell.display_formatter.format_types
    for cell in small_cells(path):
        shell.run_cell(cell).raise_error()
    last = shell.last_execution_result.result
    assert last is not None
    if isinstance(last, mj.DeviceReport):
        assert last.has_passed, last.table
    else:
        assert shell.user_ns["SMALL"]


@pytest.mark.slow
def test_the_training_notebook_resumes_from_drive_after_a_lost_runtime(tmp_path, monkeypatch):
    colab = mock.Mock(**{"drive.mount": lambda place: Path(place).mkdir(exist_ok=True)})
    monkeypatch.setitem(sys.modules, "google.colab", colab)
    cells = small_cells(ROOT / "notebooks" / "2-train-a-tree-search.ipynb")[:-1]
    cells = [cell.replace("/content/drive", str(tmp_path / "drive")) for cell in cells]
    train, generations = mj.training.train, []

    def lose_the_runtime(metrics, model):
        generations.append(model.generation)
        raise ConnectionError

    monkeypatch.setattr(mj.training, "train", functools.partial(train, callback=lose_the_runtime))
    for runtime in ("first", "second"):
        (tmp_path / runtime).mkdir()
        monkeypatch.chdir(tmp_path / runtime)
        with pytest.raises(ConnectionError):
            run_in_order(cells, runtime)
    assert generations == [1, 2]


@pytest.mark.parametrize("upload", ["mcts_jax-1-py3-none-any.whl", "copy/mcts_jax/py.typed", None])
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.stem)
def test_a_first_cell_installs_an_upload_or_says_what_to_set(path, upload, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("importlib.metadata.distributions", lambda name: [])
    monkeypatch.setattr("subprocess.run", pip := mock.Mock())
    if upload is None:
        with pytest.raises(SystemExit, match="Set SOURCE above"):
            run_in_order(small_cells(path)[:1], path.name)
        return
    (tmp_path / upload).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / upload).touch()
    run_in_order(small_cells(path)[:1], path.name)
    source, pin, _ = pip.call_args.args[0][-3:]
    assert (source, pin) == (tmp_path / upload.split("/")[0], f"jax=={jax.__version__}")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.stem)
def test_a_notebook_can_be_read_unrun(path):
    cells = [x for x in nbformat.read(path, as_version=4).cells if x.cell_type == "code"]
    assert all(cell.execution_count for cell in cells) and cells[-1].outputs
    assert [x for cell in cells for x in cell.outputs if x.output_type == "error"] == []
