"""A program that follows the released manual keeps working, but for what the changelog names."""

import importlib
import inspect
import json
import shutil

import pytest

from tests import commands

STORED = commands.ROOT / "tests" / "stored"
NAMES = json.loads((STORED / "names.json").read_text())


@pytest.mark.parametrize("page", sorted(STORED.glob("examples/*")), ids=lambda x: x.stem)
@pytest.mark.slow
@pytest.mark.usual_cases("README", "algorithms", "tutorial")
def test_the_examples_of_the_released_manual_run(page, tmp_path, monkeypatch):
    shutil.copy(commands.ROOT / "tests" / "boards" / "same-digits.txt", tmp_path / "boards.txt")
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(encoding="utf-8"), page.name, "exec"), {"__name__": "__main__"})


def test_every_released_name_argument_and_member_is_there():
    lacking = []
    for place, parts in NAMES.items():
        if ":" not in place:
            continue
        module, name = place.split(":")
        public = getattr(importlib.import_module(module), name)
        if inspect.isfunction(public):
            assert [x for x in inspect.signature(public).parameters if x in parts] == parts, place
        else:
            fields = getattr(public, "__dataclass_fields__", {})
            lacking += [(name, x) for x in parts if not hasattr(public, x) and x not in fields]
    assert lacking == []


@pytest.mark.parametrize("name", ["evaluate", "train"])
def test_every_released_flag_is_there(command, name):
    words = command(name, "--help")[1].replace(",", " ").split()
    assert set(NAMES[name]) - set(words) == set()
