"""A user's own game or network, named as MODULE:CLASS."""

import dataclasses
import functools
import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from typing import Any

from mcts_jax.catalog import ADAPTERS
from mcts_jax.environment.signatures import check_signatures
from mcts_jax.models.games import describe_game
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.solvers.protocol import Solver
from mcts_jax.solvers.schedules import Schedule


def names_own_code(name: str | None) -> bool:
    module, colon, _ = (name or "").partition(":")
    return bool(colon) and module not in ADAPTERS


def load(name: str) -> Any:
    """The working directory comes first, as it does for `python -m`."""
    module_name, _, attribute = name.partition(":")
    module_name = module_name.removesuffix(".py").removeprefix("./").replace("/", ".")
    if not all(part.isidentifier() for part in f"{module_name}.{attribute}".split(".")):
        raise ValueError(f"{name!r} must look like MODULE:CLASS, such as my_game:Maze")
    package, here = module_name.partition(".")[0], str(Path.cwd())
    if sys.path[:1] != [here]:
        sys.path.insert(0, here)
    # A folder with no __init__.py would otherwise lose to an installed package, such as our `envs`.
    spec = importlib.machinery.PathFinder.find_spec(package, [here])
    if spec and spec.origin is None and package not in sys.modules and _is_below(module_name):
        spec.submodule_search_locations = [str(Path(here, package))]
        sys.modules[package] = importlib.util.module_from_spec(spec)
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise ValueError(f"cannot import {name}, from {here} or elsewhere: {error}") from error
    try:
        return functools.reduce(getattr, attribute.split("."), module)
    except AttributeError as error:
        raise ValueError(f"the module {module_name} has no {attribute}") from error


def _is_below(module_name: str) -> bool:
    path = Path(*module_name.split("."))
    return path.with_suffix(".py").is_file() or (path / "__init__.py").is_file()


def load_network(name: str | None) -> Any:
    if name is None:
        return None
    if not callable(make := load(name)):
        raise ValueError(f"{name} is not a class or a function, so it cannot make a network")
    return make


def load_heuristic(name: str | None) -> Any:
    if name is None:
        return None
    if not callable(heuristic := load(name)):
        raise ValueError(f"{name} is not a function, so it cannot be a heuristic")
    return heuristic


def load_solver(name: str) -> Any:
    """A solver or a schedule, or a class or function that makes one without arguments."""
    solver = load(name)
    try:
        solver = solver() if callable(solver) else solver
    except TypeError as error:
        raise ValueError(f"{name} cannot be made without arguments: {error}") from error
    if not isinstance(solver, Solver | Schedule | Algorithm):
        raise ValueError(f"{name} is not a solver: subclass mcts_jax.Solver")
    return solver


def load_game(name: str, stored: dict[str, Any] | None) -> Any:
    """A class, a function or an instance. It gets the fields that a model or run of it `stored`."""
    env = load(name)
    fields = {x: _hashable(value) for x, value in (stored or {}).items() if x != "name"}
    if callable(env) and (isinstance(env, type) or not hasattr(env, "step")):
        is_stored = stored is not None and stored["name"] == getattr(env, "__name__", None)
        given = {x: fields[x] for x in _required(env) & fields.keys()} if is_stored else {}
        try:
            env = env(**given)
        except TypeError as error:
            raise ValueError(f"{name} cannot be made without arguments: {error}") from error
    if stored is not None and stored["name"] == type(env).__name__:
        env = with_fields(env, stored)
    check_signatures(env)
    return env


def with_fields(env: Any, game: dict[str, Any]) -> Any:
    """`env`, changed where the description `game` differs from its own."""
    own = describe_game(env)
    changes = {x: _hashable(value) for x, value in game.items() if own.get(x, value) != value}
    return dataclasses.replace(env, **changes) if changes else env


def _required(make: Any) -> set[str]:
    fields = dataclasses.fields(make) if dataclasses.is_dataclass(make) else ()
    return {x.name for x in fields if x.default is x.default_factory is dataclasses.MISSING}


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
