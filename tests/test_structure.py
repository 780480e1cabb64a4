"""The layers, the public names and their documentation."""

import ast
import dataclasses
import importlib
import inspect
import re

import pytest

import mcts_jax as mj
from tests.commands import ROOT

# A layer imports only from itself and from those before it.
LAYERS = [
    ("environment", "envs"),
    ("conformance", "search"),
    ("algorithms", "networks", "adapters"),
    ("play", "mctx"),
    ("match", "beam", "sequences"),
    ("recipes",),
    ("models",),
    ("solving",),
    ("plotting",),
    ("training",),
    ("cli",),
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
PACKAGES = ("algorithms", "envs", "networks", "recipes", "training", "adapters", "plotting")
PUBLIC = {f"mcts_jax.{name}": getattr(mj, name) for name in mj.__all__ if name != "algorithms"} | {
    f"mcts_jax.{package}.{name}": getattr(getattr(mj, package), name)
    for package in PACKAGES
    for name in getattr(mj, package).__all__
}


def imports_of(path):
    """Modules, as imported or as reached through `mj.`."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "mj":
            used = getattr(mj, node.attr)
            yield used.__name__ if inspect.ismodule(used) else getattr(used, "__module__", "")


def layer_of(module):
    return RANK.get(module.split(".")[1], -1) if module.startswith("mcts_jax.") else -1


def test_imports_run_one_way():
    upward = []
    for path in (ROOT / "mcts_jax").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        assert module.split(".")[1] in RANK or module.split(".")[1].startswith("_"), module
        upward += [(module, x) for x in imports_of(path) if layer_of(x) > layer_of(module)]
    assert upward == []


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("benchmarks", r"mcts_jax\.cli"),
        ("mcts_jax", r"envs\b"),
        ("mcts_jax/search", r"flax|mcts_jax\.envs"),
        ("envs/samegame", r"mcts_jax|envs"),
    ],
)
def test_forbidden_imports(folder, forbidden):
    found = [x for path in (ROOT / folder).rglob("*.py") for x in imports_of(path)]
    assert found and [x for x in found if re.match(forbidden, x)] == []


def test_the_engine_names_no_choice_that_has_statistics_of_its_own():
    naming = [
        path.name
        for path in (ROOT / "mcts_jax" / "search").glob("*.py")
        if re.search(r"TwoNetworks|MPV|large_", path.read_text(encoding="utf-8"))
    ]
    assert naming == ["two_networks.py"]


def test_the_games_are_the_same_under_both_names():
    for name in ("", ".samegame.game", ".walks"):
        assert importlib.import_module(f"envs{name}") is importlib.import_module(
            f"mcts_jax.envs{name}"
        )


def undocumented_arguments(function, text):
    parameters = inspect.signature(function).parameters
    return [x for x in parameters if x not in ("self", "cls") and f"{x}:" not in text]


def test_every_public_name_says_what_it_takes_and_gives():
    lacking = []
    for name, public in PUBLIC.items():
        if inspect.isfunction(public):
            text = public.__doc__ or ""
            lacking += [(name, x) for x in undocumented_arguments(public, text)]
            if public.__annotations__["return"] is not None and "Returns:" not in text:
                lacking.append((name, "Returns"))
        elif inspect.isclass(public):
            texts = "".join(each.__doc__ or "" for each in public.__mro__)
            fields = getattr(public, "_fields", ())
            if dataclasses.is_dataclass(public) and public.__dataclass_params__.init:
                fields = [x.name for x in dataclasses.fields(public) if x.name[0] != "_"]
            elif inspect.isfunction(vars(public).get("__init__")) and public is not mj.Environment:
                fields = undocumented_arguments(public.__init__, "")
            lacking += [(name, x) for x in fields if f"{x}:" not in texts]
            lacking += [(name, "all")] * (
                not public.__doc__ or f"{name.split('.')[-1]}(" in public.__doc__[:30]
            )
    assert lacking == []


def test_the_reference_lists_every_public_name():
    pages = "".join(x.read_text(encoding="utf-8") for x in (ROOT / "docs/reference").glob("*.md"))
    listed = {x.replace("envs.", "mcts_jax.envs.") for x in re.findall(r"^::: (\S+)", pages, re.M)}
    missing = [x for x in PUBLIC.keys() - listed if f"mcts_jax.{x.split('.')[-1]}" not in listed]
    assert missing == []


@pytest.mark.parametrize("name", ["evaluate", "train"])
def test_every_flag_has_a_phrase_and_a_default(command, name):
    entries = re.split(r"\n  (?=-)", command(name, "--help")[1])[1:]
    vague = [x.split()[0] for x in entries if not re.search(r"\(default:|required\)", x)]
    assert len(entries) > 40 and vague == ["-h,", "--version"]
    assert command(name, "--version")[1] == f"mcts-jax {mj.__version__}\n"
