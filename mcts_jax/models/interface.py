"""What a network must read and give, which a model keeps so as to rebuild its network."""

import collections
import itertools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.tree_util import DictKey, GetAttrKey

from mcts_jax import environment
from mcts_jax.environment import Environment
from mcts_jax.environment.instance import one_state
from mcts_jax.environment.traced import cached_by_game


class Part(NamedTuple):
    """One array of an observation, in a form that JSON holds."""

    path: tuple[tuple[str, Any], ...]  # each step's kind ("key", "field" or "index") and name
    shape: tuple[int, ...]
    dtype: str


class Interface(NamedTuple):
    parts: tuple[Part, ...]  # of an observation
    num_actions: int
    auxiliary_shape: tuple[int, ...] | None

    @classmethod
    def of_game(cls, env: Environment, *, has_auxiliary: bool) -> Self:
        parts = tuple(
            Part(tuple(map(_described, path)), x.shape, str(x.dtype))
            for path, x in jax.tree.leaves_with_path(one_observation(env))
        )
        targets = environment.optional(env).auxiliary_targets
        if not (has_auxiliary and targets):
            return cls(parts, env.num_actions, None)
        shape = jax.eval_shape(lambda state: targets(state), one_state(env)).shape
        return cls(parts, env.num_actions, shape)

    @classmethod
    def of_file(cls, about: dict[str, Any]) -> Self:
        parts = tuple(
            Part(tuple(map(tuple, path)), tuple(shape), dtype)
            for path, shape, dtype in about["observation_parts"]
        )
        auxiliary_shape = about["auxiliary_shape"] and tuple(about["auxiliary_shape"])
        return cls(parts, about["num_actions"], auxiliary_shape)

    @property
    def observation(self) -> Any:
        """Its shapes and types. A named tuple stands in for any class of the user's."""
        return _rebuilt(self.parts)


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


def _described(step: Any) -> tuple[str, Any]:
    if isinstance(step, DictKey):
        return "key", step.key if isinstance(step.key, int) else str(step.key)
    return ("field", step.name) if isinstance(step, GetAttrKey) else ("index", str(step))


def _rebuilt(parts: tuple[Part, ...]) -> Any:
    if not parts[0].path:
        return jax.ShapeDtypeStruct(parts[0].shape, parts[0].dtype)
    members = {
        name: _rebuilt(tuple(x._replace(path=x.path[1:]) for x in group))
        for (_, name), group in itertools.groupby(parts, lambda part: part.path[0])
    }
    if (kind := parts[0].path[0][0]) == "field":
        return collections.namedtuple("Observation", members, rename=True)(*members.values())
    return members if kind == "key" else tuple(members.values())
