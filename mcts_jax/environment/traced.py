"""Makes a game an argument of `jit`, so that it gets compiled code of its own rules and data.

A game's own equality is not enough for that: two named tuples of different classes may be equal,
and an object stays equal to itself when its arrays change.
"""

import contextlib
import copy
import dataclasses
import functools
import gc
import inspect
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator
from pathlib import PurePath
from typing import Any, TypeVar

import jax
import numpy as np

from mcts_jax._base.arrays import to_stored
from mcts_jax._base.frameworks import Partitioned
from mcts_jax._base.pytree import PyTree, signature, static
from mcts_jax.environment.protocol import Environment

T = TypeVar("T")

_CONTAINERS = (tuple, list, types.CellType, types.MethodType, functools.partial)
_checksums: dict[int, str] = {}  # by the id of each array that is alive


class TracedGame(PyTree):
    """A game that has a hash is compiled in whole, since its code may need its arrays' values."""

    kind: type = static()
    compiled_in: Any = static()  # the game and what it now holds, or what `fields` hold untraced
    fields: Partitioned | None  # of any other game

    @classmethod
    def of(cls, env: Environment) -> "TracedGame":
        if _has_hash(env):
            game: Any = env
            contents = tuple(_contents((env, _class_attributes(env)), {}))
            compiled_in = (_as_it_is_now(type(env), game, contents), contents)
            return cls(kind=type(env), compiled_in=compiled_in, fields=None)
        fields = Partitioned.of(attributes(env))
        if not (_has_hash(fields.others) and attributes(env)):
            raise TypeError(f"{type(env).__name__} must be hashable: make it a frozen dataclass")
        return cls(kind=type(env), compiled_in=tuple(_contents(fields.others, {})), fields=fields)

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


def attributes(value: Any) -> dict[str, Any]:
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


def digest(value: Any) -> str:
    """Of the numbers, strings and arrays that it leads to. Any process finds the same."""
    parts = (part for part in _contents(value, {}) if isinstance(part, str))
    return f"{zlib.crc32(' '.join(parts).encode(errors='replace')):08x}"


def _contents(value: Any, seen: dict[int, Any]) -> Iterator[Hashable]:
    """All that can be reached from an object: its data as text, and its functions as they are."""
    if isinstance(value, int | float | complex | str | bytes | None | PurePath):
        yield str(value)
    elif isinstance(value, jax.core.Tracer):
        yield id(value)
    elif isinstance(value, jax.Array | np.ndarray | np.generic):
        yield _checksum(value)
    elif id(value) not in seen and not (inspect.ismodule(value) or inspect.isclass(value)):
        seen[id(value)] = value  # which keeps its id from being used again
        if inspect.isfunction(value):
            yield from (value.__code__, value.__name__)
        for part in _parts(value):
            yield from _contents(part, seen)


def _checksum(array: Any) -> str:
    """A JAX array never changes, so it is read only once."""
    if id(array) in _checksums:
        return _checksums[id(array)]
    stored = np.asarray(to_stored(array))
    checksum = f"{stored.dtype}{stored.shape} {zlib.crc32(stored.tobytes())}"
    if isinstance(array, jax.Array):
        _checksums[id(array)] = checksum
        weakref.finalize(array, _checksums.pop, id(array), None)
    return checksum


def _parts(value: Any) -> list[Any]:
    if inspect.isfunction(value):
        return [value.__closure__, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, dict):
        return [*value.keys(), *value.values()]
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if hasattr(value, "__wrapped__"):  # such as a jitted function
        return [value.__wrapped__]
    if isinstance(value, _CONTAINERS) or (hasattr(value, "__slots__") and not attributes(value)):
        return gc.get_referents(value)
    return list(attributes(value).values())


def _class_attributes(env: Any) -> list[Any]:
    """A plain class may keep its data there."""
    if dataclasses.is_dataclass(env) or isinstance(env, tuple):
        return []
    return [x for kind in type(env).__mro__ for name, x in vars(kind).items() if name[:2] != "__"]


def _has_hash(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
