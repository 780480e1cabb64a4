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


def load_game(name: str, stored: dict[str, Any] | None, options: dict[str, Any]) -> Any:
    """A class, a function or an instance, with `options` and else with the `stored` fields."""
    make, stored = load(name), stored or {"name": None}
    is_made = not callable(make) or (hasattr(make, "step") and not isinstance(make, type))
    is_stored = stored["name"] == getattr(make, "__name__", "")
    required = {
        x: stored[x]
        for x in _required(make) & stored.keys()
        if is_stored and not is_digest(stored[x])
    }
    arguments = {x: _hashable(value) for x, value in (required | options).items()}
    try:
        if is_made:
            env = dataclasses.replace(make, **arguments) if arguments else make
        else:
            env = make(**arguments)
    except TypeError as error:
        advice = "give its arguments by --game-option NAME=X"
        raise ValueError(f"{name} cannot be made ({error}): {advice}") from error
    # A function may derive any field from its options, such as the length of a game from its size.
    if stored["name"] == type(env).__name__ and (is_stored or not options):
        env = with_fields(env, {x: value for x, value in stored.items() if x not in options})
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
