"""Plays on from a leaf, outside the tree."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcts_jax import environment
from mcts_jax._platforms import by_platform
from mcts_jax._pytree import count_loop, select, while_loop
from mcts_jax.environment import Environment, States
from mcts_jax.search import noise
from mcts_jax.search.backup import Backup
from mcts_jax.search.instance import with_instance, without_instance
from mcts_jax.search.look_ahead import LookAhead, draw_move, judge_moves
from mcts_jax.search.tree import NO_ACTION

Policy: TypeAlias = Callable[[States, Bool[Array, "M A"]], Float[Array, "M A"]]
"""From states and their legal actions to probabilities."""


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


Choose: TypeAlias = Callable[[Moment, Any], tuple[Int[Array, " M"], Any]]
"""Gives the next actions. It passes a memory of its own on to its next call."""


class _Loop(NamedTuple):
    """Its states lack their instance."""

    step: Int[Array, ""]
    legal: Bool[Array, "M A"]
    playout: Playout
    before: States  # where each lane made its last move
    memory: Any


def play_out(
    env: Environment,
    states: States,
    legal: Bool[Array, "M A"],
    key: PRNGKeyArray,
    *,
    policy: str | Policy | LookAhead,
    first_actions: Int[Array, " M"] | None,
    max_steps: int,
) -> Playout:
    """Uses the game's own rollouts where it has them, and otherwise steps it."""
    if isinstance(policy, str):
        known = environment.rollout_policies(env)
        if policy not in known:
            raise ValueError(
                f"{type(env).__name__} has no rollout policy {policy!r}: it has {', '.join(known)}"
            )
        if hasattr(env, "rollout"):
            actions, rewards, length, last = env.rollout(
                states, key, policy=policy, first_actions=first_actions, max_steps=max_steps
            )
            finished = jnp.ones(length.shape, bool)
            if max_steps < env.max_steps:
                finished = environment.are_over(env, last)
            return Playout(actions, rewards, jnp.ones_like(rewards), length, last, finished)
    seed = noise.seed_from(key)

    def choose(now: Moment) -> Int[Array, " M"]:
        if isinstance(policy, LookAhead):
            candidates_key, draw_key = jax.random.split(jax.random.fold_in(key, now.step))
            moves = judge_moves(policy, env, now.states, now.live, candidates_key)
            place = draw_move(moves, policy.temperature, draw_key)
            return jnp.take_along_axis(moves.action, place[:, None], axis=1)[:, 0]
        scores = noise.uniform(noise.fold_in(seed, now.step), now.legal.shape)
        if not isinstance(policy, str):
            scores = jnp.nan_to_num(noise.sampling_scores(policy(now.states, now.legal), scores))
        return jnp.argmax(jnp.where(now.legal, scores, -1), axis=-1).astype(jnp.int32)

    def first_or_chosen(now: Moment, _: None) -> tuple[Int[Array, " M"], None]:
        actions = choose(now)
        if first_actions is not None:
            actions = jnp.where(now.step, actions, first_actions)
        return actions, None

    reads_legal = not isinstance(policy, LookAhead)
    return step_through(env, states, legal, first_or_chosen, max_steps, reads_legal=reads_legal)


def step_through(
    env: Environment,
    states: States,
    legal: Bool[Array, "M A"],
    choose: Choose,
    max_steps: int,
    *,
    memory: Any = None,
    reads_legal: bool = True,
) -> Playout:
    """Plays the moves that `choose` gives. Unless it `reads_legal`, those are not found again.

    A game must see no illegal move. So a lane whose game is over plays its last move again, and one
    that has none repeats another lane's first.
    """
    has_move = legal.any(-1)
    stand_ins = environment.with_stand_ins(has_move, states)

    def move(now: _Loop) -> _Loop:
        step, so_far, live = now.step, now.playout, ~now.playout.finished
        previous = jnp.where(step, so_far.actions[step - 1], NO_ACTION)
        current = with_instance(so_far.last_states, stand_ins)
        actions, memory = choose(Moment(step, current, now.legal, live, previous), now.memory)
        actions = jnp.where(live | (step == 0), environment.with_stand_ins(live, actions), previous)
        before = select(live, so_far.last_states, now.before)
        after, rewards, signs = environment.step_each(
            env, with_instance(before, stand_ins), actions
        )
        if reads_legal:
            legal = environment.legal_masks(env, after) & live[:, None]
            finished = ~legal.any(-1)
        else:
            legal, finished = now.legal, environment.are_over(env, after) | ~live
        playout = Playout(
            actions=so_far.actions.at[step].set(actions),
            rewards=so_far.rewards.at[step].set(jnp.where(live, rewards, 0)),
            signs=so_far.signs.at[step].set(signs),
            length=so_far.length + live.astype(jnp.int32),
            last_states=without_instance(env, after),
            finished=finished,
        )
        return _Loop(step + 1, legal, playout, before, memory)

    by_step = jnp.zeros((max_steps, len(legal)), jnp.float32)  # time first, while it is written
    lengths, changing = jnp.zeros(len(legal), jnp.int32), without_instance(env, stand_ins)
    start = Playout(by_step.astype(jnp.int32), by_step, by_step, lengths, changing, ~has_move)
    end = while_loop(
        lambda now: (now.step < max_steps) & ~now.playout.finished.all(),
        move,
        _Loop(jnp.int32(0), legal, start, changing, memory),
        like=states,
    ).playout
    last = with_instance(select(has_move, end.last_states, without_instance(env, states)), states)
    return Playout(end.actions.T, end.rewards.T, end.signs.T, end.length, last, end.finished)


def playout_return(
    playout: Playout, last_value: Float[Array, " M"], backup: Backup
) -> Float[Array, " M"]:
    """The target for a playout's first state, by the same recursion as in the tree."""
    last_value, (_, max_steps) = jnp.where(playout.finished, 0, last_value), playout.rewards.shape

    @functools.partial(jax.jit, inline=True)  # so that it is traced once
    def step_back(step: Array, target: Array) -> Array:
        reward, sign = (
            jax.lax.dynamic_index_in_dim(field, step, 1, keepdims=False)
            for field in (playout.rewards, playout.signs)
        )
        ahead = backup.look_ahead(backup.value_outside_tree(), target)
        ahead = jnp.where(step == playout.length - 1, target, ahead)
        earlier = reward + backup.discount * sign * ahead
        return jnp.where(step < playout.length, earlier, target).astype(jnp.float32)

    def in_strides(steps: int) -> Float[Array, " M"]:
        strides = -(-playout.length.max() // steps)

        def stride(done: Array, target: Array) -> Array:
            for step in reversed(range(steps)):
                target = step_back((strides - 1 - done) * steps + step, target)
            return target

        return count_loop(strides, stride, last_value)

    # A stride is one kernel, and a GPU waits for the host after each.
    return by_platform(in_strides, cpu=1, gpu=min(max_steps, 32), tpu=1)
