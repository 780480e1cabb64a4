"""Tells a state's *position*, which moves change, from its *instance*, such as a distance matrix.

The instance may be far the larger, so trees, beams and the replay store positions, and one instance
for each root. Within a search, a batch of M states may likewise have only R rows in the arrays of
its instance. Each row then serves M / R neighbouring lanes.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mcts_jax._base.arrays import bytes_of
from mcts_jax._base.pytree import repeat, take
from mcts_jax.environment import dataflow
from mcts_jax.environment.protocol import Environment, State, States, optional
from mcts_jax.environment.traced import cached_by_game


def without_instance(env: Environment, states: States) -> States:
    """The positions: the states, with None for each array of the instance."""
    return _keeping(env, states, of_instance=False)


def instance_of(env: Environment, states: States) -> States | None:
    """The states, with None for each array of the position. None if nothing is then left."""
    instance = _keeping(env, states, of_instance=True)
    return instance if jax.tree.leaves(instance) else None


def with_instance(positions: States, source: States | None) -> States:
    """Fills the gaps that `without_instance` left, from an instance or from whole states."""
    if source is None:
        return positions

    def fill(own: Any, shared: Any) -> Any:
        return shared if own is None else own

    return jax.tree.map(fill, positions, source, is_leaf=lambda x: x is None)


def repeat_states(env: Environment, states: States, times: int) -> States:
    """Each state `times` times in a row, without a copy of its instance."""
    return with_instance(repeat(without_instance(env, states), times), states)


def take_states(env: Environment, states: States, lanes: Int[Array, " K"]) -> States:
    """The states of some lanes, in any order. Unless all share one instance, each gets a copy."""
    instance, roots = instance_of(env, states), num_instances(states)
    if roots > 1:
        instance = take(instance, lanes // (batch_size(states) // roots))
    return with_instance(take(without_instance(env, states), lanes), instance)


def unshared(states: States) -> States:
    """With a row of the instance for each lane, as a user's own code expects."""
    lanes = batch_size(states)
    return jax.tree.map(lambda leaf: repeat(leaf, lanes // len(leaf)), states)


def batch_size(states: States) -> int:
    return max(leaf.shape[0] for leaf in jax.tree.leaves(states))


def num_instances(states: States) -> int:
    return min(leaf.shape[0] for leaf in jax.tree.leaves(states))


@cached_by_game
def one_state(env: Environment) -> State:
    """The shapes and types of a state."""
    return jax.eval_shape(lambda: env.init(jax.random.key(0)))


class StateBytes(NamedTuple):
    position: int
    instance: int


def bytes_of_state(env: Environment) -> StateBytes:
    leaves, structure = jax.tree.flatten(one_state(env))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    fixed = list(itertools.compress(leaves, _find_instance(env, structure, shapes)))
    return StateBytes(bytes_of(leaves) - bytes_of(fixed), bytes_of(fixed))


def _keeping(env: Environment, states: States, *, of_instance: bool) -> States:
    leaves, structure = jax.tree.flatten(states)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves)
    is_fixed = _find_instance(env, structure, shapes)
    kept = [x if fixed == of_instance else None for x, fixed in zip(leaves, is_fixed, strict=True)]
    return jax.tree.unflatten(structure, kept)


@cached_by_game
def _find_instance(env: Environment, structure: Any, shapes: tuple[Any, ...]) -> list[bool]:
    """For each array of a state, whether both `step` and `reseed` pass it on untouched."""
    if len(shapes) < 2:  # which saves tracing the game
        return [False] * len(shapes)

    def next_state(state: State) -> State:
        if reseed := optional(env).reseed:
            state = reseed(state, jax.random.key(0))
        return env.step(state, jnp.int32(0))[0]

    program = jax.make_jaxpr(next_state)(jax.tree.unflatten(structure, shapes)).jaxpr
    is_fixed = [source == number for number, source in enumerate(dataflow.sources(program))]
    return [False] * len(shapes) if all(is_fixed) else is_fixed  # a batch needs one array
