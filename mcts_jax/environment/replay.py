"""Plays given games again, so that neither their moves nor their scores need be trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from mcts_jax._base.pytree import count_loop, most_of_any_lane, select
from mcts_jax.environment import batched
from mcts_jax.environment.instance import with_instance, without_instance
from mcts_jax.environment.protocol import NO_ACTION, Environment, States


class Replayed(NamedTuple):
    """B games, as far as their moves were legal."""

    actions: Int[Array, "B T"]  # the legal actions that the given ones stand for
    length: Int[Array, " B"]
    rewards: Shaped[Array, "B T"]  # in the game's own type
    is_over: Bool[Array, " B"]
    last_states: States = None

    @property
    def score(self) -> Float[Array, " B"]:
        return batched.as_searched(self.rewards).sum(1)


def replay(
    env: Environment,
    states: States,
    actions: Int[Array, "B T"],
    lengths: Int[Array, " B"],
    steps_left: Int[Array, "*B"] | int,
    *,
    is_legal: bool = False,
) -> Replayed:
    """Where each move `is_legal` for sure, far less needs compiling."""
    lane = jnp.arange(len(lengths))

    def move(step: Array, carry: tuple[States, Replayed]) -> tuple[States, Replayed]:
        positions, games = carry
        before, action = with_instance(positions, states), actions[:, step].astype(jnp.int32)
        is_live = (games.length == step) & (step < lengths) & (step < steps_left) & (action >= 0)
        if not is_legal:
            if (canonical := batched.canonical_actions(env, before)) is not None:
                action = canonical.at[lane, action].get(mode="fill", fill_value=env.num_actions)
            legal = batched.legal_masks(env, before)
            is_live &= legal.at[lane, action].get(mode="fill", fill_value=False)
        after, reward = batched.step_exactly(
            env, *batched.with_stand_ins(is_live, (before, action))
        )
        return select(is_live, without_instance(env, after), positions), games._replace(
            actions=games.actions.at[:, step].set(
                jnp.where(is_live, action, NO_ACTION).astype(jnp.int32)
            ),
            length=games.length + is_live,
            rewards=games.rewards.at[:, step].set(
                jnp.where(is_live, reward, jnp.zeros_like(reward))
            ),
        )

    reward = jax.eval_shape(lambda: batched.step_exactly(env, states, lengths)[1])
    no_actions, zeros = jnp.full(actions.shape, NO_ACTION, jnp.int32), jnp.zeros(len(lane), "int32")
    games = Replayed(no_actions, zeros, jnp.zeros(actions.shape, reward.dtype), zeros > 0)
    start = (without_instance(env, states), games)
    longest = most_of_any_lane(lengths)
    positions, games = count_loop(longest, move, start, like=(actions, steps_left))
    last_states = with_instance(positions, states)
    is_over = batched.are_over(env, last_states) | (games.length >= steps_left)
    return games._replace(is_over=is_over, last_states=last_states)
