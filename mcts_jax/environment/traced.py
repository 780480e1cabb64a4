"""Makes a game an argument of `jit`, so that it gets compiled code of its own rules and data.

A game's own equality is not enough for that: two named tuples of different classes may be equal,
and an object stays equal to itself when its arrays change.
"""

import contextlib
import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from mcts_jax._base.arrays import to_stored
from mcts_jax._base.frameworks import Partitioned
from mcts_jax._base.pytree import PyTree, signature, static
from mcts_jax.environment.protocol import Environment

T = TypeVar("T")


class TracedGame(PyTree):
    """A game that has a hash is compiled in whole, since its code may need its arrays' values."""

    kind: type = static()
    compiled_in: Any = static()  # the game and what it now holds, or None
    fields: Partitioned | None  # of any other game

    @classmethod
    def of(cls, env: Environment) -> "TracedGame":
        if _has_hash(env):
            game: Any = env
            contents = _contents(env, set())
            compiled_in = (_as_it_is_now(type(env), game, contents), contents)
            return cls(kind=type(env), compiled_in=compiled_in, fields=None)
        fields = Partitioned.of(_fields(env))
        if all(array is None for array in fields.arrays):
            raise TypeError(f"{type(env).__name__} must be hashable: make it a frozen dataclass")
        return cls(kind=type(env), compiled_in=None, fields=fields)

    @property
    def env(self) -> Environment:
        if self.fields is None:
            return self.compiled_in[0]
        if issubclass(self.kind, tuple):
            return self.kind(**self.fields.whole())  # type: ignore[return-value]
        env: Any = object.__new__(self.kind)  # its `__post_init__` may read the arrays' values
        for name, value in self.fields.whole().items():
            object.__setattr__(env, name, value)
        return env


def cached_by_game(function: Callable[..., T]) -> Callable[..., T]:
    """Caches a function of a game and hashable arguments, which reads no traced array's values."""

    @functools.lru_cache(maxsize=64)
    def results_for(game: Hashable, arguments: Hashable) -> list[T]:
        return []

    @functools.wraps(function)
    def cached(env: Environment, *arguments: Hashable) -> T:
        results = results_for(signature(TracedGame.of(env)), arguments)
        if not results:
            results.append(function(env, *arguments))
        return results[0]

    return cached


@functools.lru_cache(maxsize=64)
def _as_it_is_now(kind: type, env: Any, contents: Hashable) -> Environment:
    """A game that has changed is copied, since JAX remembers a NumPy array by its identity."""
    first_contents = _first_contents(kind, env)
    if not first_contents:
        first_contents.append(contents)
    if first_contents[0] != contents:
        with contextlib.suppress(TypeError):  # it holds something that has no copy, such as a file
            return copy.deepcopy(env)
    return env


@functools.lru_cache(maxsize=1024)
def _first_contents(kind: type, env: Environment) -> list[Hashable]:
    return []


def _fields(value: Any) -> dict[str, Any]:
    """An object's attributes, but for those that it computes on first use."""
    if isinstance(value, tuple):
        return dict(zip(getattr(value, "_fields", ()), value, strict=False))
    names = list(getattr(value, "__dict__", ()))
    if dataclasses.is_dataclass(value):  # which may have slots
        names += [field.name for field in dataclasses.fields(value) if hasattr(value, field.name)]
    return {
        name: getattr(value, name)
        for name in names
        if not isinstance(getattr(type(value), name, None), functools.cached_property)
    }


def _contents(value: Any, seen: set[int]) -> Hashable:
    """The numbers, strings and arrays that can be reached from an object."""
    if isinstance(value, int | float | str | np.generic):
        return repr(value)
    if isinstance(value, jax.core.Tracer):
        return id(value)
    if isinstance(value, jax.Array | np.ndarray):
        return value.shape, value.dtype, hash(np.asarray(to_stored(value)).tobytes())
    if isinstance(value, tuple) and _has_hash(value):
        return value
    if id(value) in seen or inspect.ismodule(value) or inspect.isclass(value):
        return None
    seen.add(id(value))
    if isinstance(value, dict):
        parts = [*value.keys(), *value.values()]
    else:
        parts = list(value if isinstance(value, list | tuple | set) else _fields(value).values())
    return tuple(_contents(part, seen) for part in parts)


def _has_hash(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
