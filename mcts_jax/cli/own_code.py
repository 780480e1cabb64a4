"""A user's own game or network, named as MODULE:CLASS."""

import dataclasses
import pkgutil
import sys
from pathlib import Path
from typing import Any

from mcts_jax.catalog import ADAPTERS
from mcts_jax.environment.conformance import prepare
from mcts_jax.environment.description import describe_game, is_digest
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.solvers.protocol import Solver
from mcts_jax.solvers.schedules import Schedule


def names_own_code(name: str | None) -> bool:
    module, colon, _ = (name or "").partition(":")
    return bool(colon) and module not in ADAPTERS


def load(name: str) -> Any:
    """The working directory comes first, as it does for `python -m`."""
    if sys.path[:1] != [here := str(Path.cwd())]:
        sys.path.insert(0, here)
    try:
        return pkgutil.resolve_name(":".join(_parts(name)))
    except (ModuleNotFoundError, AttributeError) as error:
        raise ValueError(f"cannot import {name}, from {here} or elsewhere: {error}") from error


def file_of(name: str) -> Path:
    load(name)
    return Path(sys.modules[_parts(name)[0]].__file__ or "")


def _parts(name: str) -> tuple[str, str]:
    module, _, attribute = name.partition(":")
    module = module.removesuffix(".py").removeprefix("./").replace("/", ".")
    if not all(part.isidentifier() for part in f"{module}.{attribute}".split(".")):
        raise ValueError(f"{name!r} must look like MODULE:CLASS, such as my_game:Maze")
    return module, attribute


def load_function(name: str) -> Any:
    """A heuristic, or what makes a network."""
    if not callable(function := load(name)):
        raise ValueError(f"{name} is not a class or a function")
    return function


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
    fields = {
        x: _hashable(value)
        for x, value in (stored or {}).items()
        if x != "name" and not is_digest(value)
    }
    if callable(env) and (isinstance(env, type) or not hasattr(env, "step")):
        is_stored = stored is not None and stored["name"] == getattr(env, "__name__", None)
        given = {x: fields[x] for x in _required(env) & fields.keys()} if is_stored else {}
        try:
            env = env(**given)
        except TypeError as error:
            raise ValueError(f"{name} cannot be made without arguments: {error}") from error
    if stored is not None and stored["name"] == type(env).__name__:
        env = with_fields(env, stored)
    prepare(env)
    return env


def with_fields(env: Any, game: dict[str, Any]) -> Any:
    """`env`, changed where the description `game` differs from its own."""
    own = describe_game(env)
    changes = {
        x: _hashable(value)
        for x, value in game.items()
        if own.get(x, value) != value and not is_digest(value)
    }
    return dataclasses.replace(env, **changes) if changes else env


def _required(make: Any) -> set[str]:
    fields = dataclasses.fields(make) if dataclasses.is_dataclass(make) else ()
    return {x.name for x in fields if x.default is x.default_factory is dataclasses.MISSING}


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
