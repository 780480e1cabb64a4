"""Tells the arrays of a state that moves change from its *instance*, such as a distance matrix.

The instance may be far the larger, so a loop over moves should not copy it.
"""

import functools

import jax
import jax.numpy as jnp

from mcts_jax.environment import Environment, State, States


def without_instance(env: Environment, states: States) -> States:
    """With None for each array that `step` passes on untouched."""
    leaves, structure = jax.tree.flatten(states)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves)
    is_fixed = _passed_on(env, structure, shapes)
    changing = [None if x else leaf for x, leaf in zip(is_fixed, leaves, strict=True)]
    return jax.tree.unflatten(structure, changing)


def with_instance(changing: States, source: States) -> States:
    """Fills the gaps that `without_instance` left."""
    return jax.tree.map(lambda whole, part: whole if part is None else part, source, changing)


@functools.lru_cache(maxsize=16)
def _passed_on(
    env: Environment, structure: jax.tree_util.PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> list[bool]:
    if len(shapes) < 2:  # which saves tracing the game
        return [False] * len(shapes)

    def next_state(state: State) -> State:
        return env.step(state, jnp.int32(0))[0]

    program = jax.make_jaxpr(next_state)(jax.tree.unflatten(structure, shapes)).jaxpr
    is_fixed = [x is y for x, y in zip(program.invars, program.outvars, strict=True)]
    return [False] * len(shapes) if all(is_fixed) else is_fixed  # a batch needs one array
