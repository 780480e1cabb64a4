"""The layers, the public names and their documentation."""

import ast
import collections
import dataclasses
import graphlib
import importlib
import inspect
import re

import pytest

import mcts_jax as mj
from mcts_jax._base.messages import flag_of
from mcts_jax.config.options import OPTIONS
from tests.commands import ROOT

# A layer imports only from itself and from those before it.
LAYERS = [
    ("_base", "formats", "config"),
    ("environment", "envs"),
    ("search",),
    ("algorithms", "networks", "adapters"),
    ("play", "mctx"),
    ("match", "solvers", "self_play", "comparison"),
    ("models",),
    ("solving",),
    ("plotting", "catalog"),
    ("training",),
    ("checking",),
    ("cli",),
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
PACKAGES = (
    "algorithms",
    "envs",
    "networks",
    "solvers",
    "training",
    "adapters",
    "plotting",
)
SOURCES = {
    ".".join(("mcts_jax", *path.relative_to(ROOT).with_suffix("").parts)).replace(
        "mcts_jax.mcts_jax", "mcts_jax"
    ): path
    for folder in ("mcts_jax", "envs")
    for path in (ROOT / folder).rglob("*.py")
}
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
    for module, path in SOURCES.items():
        assert module.split(".")[1] in (*RANK, "__init__"), module
        upward += [(module, x) for x in imports_of(path) if layer_of(x) > layer_of(module)]
    assert upward == []


def test_no_modules_import_each_other():
    def modules_in(imported):
        return {imported, imported.rpartition(".")[0]} & SOURCES.keys()

    graph = {
        name: set().union(*map(modules_in, imports_of(path))) for name, path in SOURCES.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_the_games_need_only_the_base_and_only_the_top_layers_know_them():
    for module, path in SOURCES.items():
        used = {x.split(".")[1] for x in imports_of(path) if x.startswith("mcts_jax.")}
        if module.startswith("mcts_jax.envs."):
            assert used <= {"_base"}, module
        elif "envs" in used:
            assert layer_of(module) >= RANK["catalog"], module


def test_one_class_to_a_name():
    names = collections.Counter(
        node.name
        for path in SOURCES.values()
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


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


@pytest.mark.parametrize(
    "name", ["against_release", "release_scores", "common", "models", "problems"]
)
def test_a_benchmark_that_runs_on_earlier_releases_loads_nothing_private(name):
    module = ast.parse((ROOT / "benchmarks" / f"{name}.py").read_text(encoding="utf-8"))
    imports = [ast.unparse(x) for x in module.body if isinstance(x, ast.Import | ast.ImportFrom)]
    assert imports and [line for line in imports if "mcts_jax._" in line] == []


def test_the_engine_names_no_choice_that_has_statistics_of_its_own():
    naming = [
        path.name
        for path in (ROOT / "mcts_jax" / "search").rglob("*.py")
        if path.parent.name != "choices"
        and re.search(
            r"TwoNetworks|MPV|large_|MaxBackup|SOLVED|_excess|HIGHEST",
            path.read_text(encoding="utf-8"),
        )
    ]
    assert naming == []


def test_a_checkouts_envs_has_the_same_games():
    assert importlib.import_module("envs").SameGame is mj.envs.SameGame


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
    vague = {
        x.split()[0].rstrip(",") for x in entries if not re.search(r"\(default:|required\)", x)
    }
    of_presets = set(map(flag_of, OPTIONS)) if name == "train" else set()
    assert len(entries) > 40 and vague == {"-h", "--version", *of_presets}
    assert command(name, "--version")[1] == f"mcts-jax {mj.__version__}\n"
