"""The form of a game's observations, which a model keeps so as to rebuild its network."""

import collections
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import DictKey, GetAttrKey

from mcts_jax import environment
from mcts_jax.environment import Environment
from mcts_jax.environment.traced import cached_by_game


class Part(NamedTuple):
    """One array of an observation, in a form that JSON holds."""

    path: tuple[tuple[str, Any], ...]  # each step's kind ("key", "field" or "index") and name
    shape: tuple[int, ...]
    dtype: str


@cached_by_game
def one_observation(env: Environment) -> Any:
    """Its shapes and types."""
    observe = environment.member(env, "observe", "a network")
    return jax.eval_shape(lambda: observe(env.init(jax.random.key(0))))


def batch_of_one(observation: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((1, *x.shape), x.dtype), observation)


def flat_shape(observation: Any) -> tuple[int, ...]:
    """The shape of an array. Of any other pytree, that of all its numbers end to end."""
    if isinstance(observation, jax.ShapeDtypeStruct):
        return observation.shape
    return (sum(math.prod(x.shape) for x in jax.tree.leaves(observation)),)


def parts_of(observation: Any) -> tuple[Part, ...]:
    def described(step: Any) -> tuple[str, Any]:
        if isinstance(step, DictKey):
            return "key", step.key if isinstance(step.key, int) else str(step.key)
        return ("field", step.name) if isinstance(step, GetAttrKey) else ("index", str(step))

    leaves = jax.tree.leaves_with_path(observation)
    return tuple(Part(tuple(map(described, path)), x.shape, str(x.dtype)) for path, x in leaves)


def from_json(parts: list[Any]) -> tuple[Part, ...]:
    return tuple(Part(tuple(map(tuple, path)), tuple(shape), dtype) for path, shape, dtype in parts)


def rebuilt(parts: tuple[Part, ...]) -> Any:
    """The observation's shapes and types. A named tuple stands in for any class of the user's."""
    if not parts[0].path:
        return jax.ShapeDtypeStruct(parts[0].shape, parts[0].dtype)
    members = {
        name: rebuilt(tuple(x._replace(path=x.path[1:]) for x in group))
        for (_, name), group in itertools.groupby(parts, lambda part: part.path[0])
    }
    if (kind := parts[0].path[0][0]) == "field":
        return collections.namedtuple("Observation", members, rename=True)(*members.values())
    return members if kind == "key" else tuple(members.values())
