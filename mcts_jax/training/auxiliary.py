"""A game's auxiliary targets: further numbers that a network learns to foresee."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax import environment
from mcts_jax._base.pytree import select
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import with_instance


def targets_of(
    env: Environment,
    positions: States,
    actions: Int[Array, "G T"],
    valid: Bool[Array, "G T"],
    last_states: States,
) -> Float[Array, "G T ..."]:
    """Those of each game's end, carried back through its moves."""
    members = environment.optional(env)
    last = jax.vmap(environment.member(env, "auxiliary_targets", "training"))(last_states)
    earlier_targets = members.earlier_targets or (lambda state, action, later: later)

    def step_back(later: Array, move: tuple[Any, ...]) -> tuple[Array, Array]:
        position, action, is_played = move

        def of_played_moves() -> Array:
            states = with_instance(position, last_states)
            moves = batched.with_stand_ins(is_played, (states, action, later))
            return select(is_played, jax.vmap(earlier_targets)(*moves).astype(later.dtype), later)

        targets = jax.lax.cond(is_played.any(), of_played_moves, lambda: later)
        return targets, targets.astype(jnp.float16)

    moves = jax.tree.map(lambda x: x.swapaxes(0, 1), (positions, actions, valid))
    return jax.lax.scan(step_back, last.astype(jnp.float32), moves, reverse=True)[1].swapaxes(0, 1)
