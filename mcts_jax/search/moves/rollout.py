"""Plays on from a leaf, outside the tree."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt

from mcts_jax import environment
from mcts_jax._base import noise
from mcts_jax._base.arrays import quick_keys
from mcts_jax._base.pytree import any_lane, select, while_loop
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import unshared, with_instance, without_instance
from mcts_jax.search.trees.tree import NO_ACTION


class Playout(NamedTuple):
    actions: Int[Array, "M T"]
    rewards: Float[Array, "M T"]  # 0 past `length`
    signs: Float[Array, "M T"]  # −1 where the turn passed
    length: Int[Array, " M"]
    last_states: States
    finished: Bool[Array, " M"]  # false if cut short

    @property
    def padded_actions(self) -> Int[Array, "M T"]:
        """With NO_ACTION past `length`."""
        step = jnp.arange(self.actions.shape[1], dtype=jnp.int32)[None]
        return jnp.where(step < self.length[:, None], self.actions, NO_ACTION).astype(jnp.int32)

    def within(self, steps_left: Int[Array, " M"]) -> "Playout":
        """Ended by the game's horizon. Its `last_states` then mean nothing."""
        counts = jnp.arange(self.rewards.shape[1], dtype=jnp.int32)[None] < steps_left[:, None]
        return self._replace(
            rewards=jnp.where(counts, self.rewards, 0),
            length=jnp.clip(steps_left, 0, self.length),
            finished=self.finished | (self.length >= steps_left),
        )


class Moment(NamedTuple):
    """M playouts before their next move."""

    step: Int[Array, ""]
    states: States
    legal: Bool[Array, "M A"]
    live: Bool[Array, " M"]
    previous: Int[Array, " M"]  # action; NO_ACTION at the first step
    steps_left: Int[Array, " M"]  # until the horizon


Choose: TypeAlias = Callable[[Moment, Any], tuple[Int[Array, " M"], Any]]
"""Gives the next actions. It passes a memory of its own on to its next call."""


class _Loop(NamedTuple):
    """Its states lack their instance."""

    step: Int[Array, ""]
    legal: Bool[Array, "M A"]
    playout: Playout
    before: States  # where each lane made its last move
    previous: Int[Array, " M"]  # that move. To read it from `playout` would copy all the moves
    memory: Any


def play_out(
    env: Environment,
    states: States,
    legal: Bool[Array, "M A"],
    key: PRNGKeyArray,
    policy: str,
    first_actions: Int[Array, " M"] | None,
    max_steps: int,
    steps_left: Int[Array, " M"],
) -> Playout:
    """Uses the game's own rollouts where it has them, and otherwise steps it."""
    members = environment.optional(env)
    if policy not in members.rollout_policies:
        known = ", ".join(members.rollout_policies)
        raise ValueError(f"{type(env).__name__} has no rollout policy {policy!r}: it has {known}")
    if members.rollout is None:
        seed = noise.seed_from(key)

        def choose(now: Moment, _: None) -> tuple[Int[Array, " M"], None]:
            return draw_legal(now, seed), None

        return step_through(
            env, states, legal, choose, first_actions, max_steps, steps_left, key=key
        )
    actions, rewards, length, last = members.rollout(
        unshared(states), key, policy=policy, first_actions=first_actions, max_steps=max_steps
    )
    finished = jnp.ones(length.shape, bool)
    if max_steps < env.max_steps:
        finished = batched.are_over(env, last)
    rewards = batched.as_searched(rewards)
    playout = Playout(actions, rewards, jnp.ones_like(rewards), length, last, finished)
    return playout.within(steps_left)


def draw_legal(
    now: Moment, seed: UInt[Array, ""], weights: Float[Array, "M A"] | None = None
) -> Int[Array, " M"]:
    """Draws a legal action for each playout, uniformly or in proportion to `weights`."""
    scores = noise.uniform(noise.fold_in(seed, now.step), now.legal.shape)
    if weights is not None:
        scores = jnp.nan_to_num(noise.sampling_scores(weights, scores))
    return jnp.argmax(jnp.where(now.legal, scores, -1), axis=-1).astype(jnp.int32)


def step_through(
    env: Environment,
    states: States,
    legal: Bool[Array, "M A"],
    choose: Choose,
    first_actions: Int[Array, " M"] | None,
    max_steps: int,
    steps_left: Int[Array, " M"],
    *,
    key: PRNGKeyArray | None = None,
    memory: Any = None,
    reads_legal: bool = True,
) -> Playout:
    """Plays the moves that `choose` gives. Unless it `reads_legal`, those are not found again.

    A game must see no illegal move. So a lane whose game is over plays its last move again, and one
    that has none repeats another lane's first. A game of chance gets new dice from `key` before
    each move.
    """
    has_move = legal.any(-1) & (steps_left > 0)
    stand_ins = batched.with_stand_ins(has_move, states)

    def move(now: _Loop) -> _Loop:
        step, so_far, live = now.step, now.playout, ~now.playout.finished
        current = with_instance(so_far.last_states, stand_ins)
        moment = Moment(step, current, now.legal, live, now.previous, steps_left - step)
        actions, memory = choose(moment, now.memory)
        if first_actions is not None:
            actions = jnp.where(step, actions, first_actions)
        _, borrowed = batched.with_stand_ins(live, (states, actions))
        actions = jnp.where(live | (step == 0), borrowed, now.previous).astype(jnp.int32)
        before = select(live, so_far.last_states, now.before)
        moving = with_instance(before, stand_ins)
        if key is not None and environment.is_stochastic(env):
            seed = noise.fold_in(noise.seed_from(jax.random.fold_in(key, 2**30)), step)
            moving = batched.reseed_each(env, moving, quick_keys(seed, len(live)))
        after, rewards, signs = batched.step_each(env, moving, actions)
        if reads_legal:
            legal = batched.legal_masks(env, after) & live[:, None]
            finished = ~legal.any(-1)
        else:
            legal, finished = now.legal, batched.are_over(env, after) | ~live
        playout = Playout(
            actions=so_far.actions.at[step].set(actions),
            rewards=so_far.rewards.at[step].set(jnp.where(live, rewards, 0)),
            signs=so_far.signs.at[step].set(signs),
            length=so_far.length + live.astype(jnp.int32),
            last_states=without_instance(env, after),
            finished=finished | (step + 1 >= steps_left),
        )
        return _Loop(step + 1, legal, playout, before, actions, memory)

    by_step = jnp.zeros((max_steps, len(legal)), jnp.float32)  # time first, while it is written
    lengths, changing = jnp.zeros(len(legal), jnp.int32), without_instance(env, stand_ins)
    start = Playout(by_step.astype(jnp.int32), by_step, by_step, lengths, changing, ~has_move)
    end = while_loop(
        lambda now: (now.step < max_steps) & any_lane(~now.playout.finished),
        move,
        _Loop(jnp.int32(0), legal, start, changing, lengths + NO_ACTION, memory),
        like=states,
    ).playout
    last = with_instance(select(has_move, end.last_states, without_instance(env, states)), states)
    return Playout(end.actions.T, end.rewards.T, end.signs.T, end.length, last, end.finished)
