"""Plays lists of moves as far as the rules allow, and mends the rest.

A game can often tell whether one action is legal far sooner than which are. So a lane follows its
plan by such single questions, and only now and then do all lanes list their legal actions, for
those that have to draw one.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax._base import noise
from mcts_jax._base.argmax import argmax
from mcts_jax._base.platforms import cpu_or_accelerator
from mcts_jax._base.pytree import any_lane, grouped, select, vary_together, while_loop
from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import with_instance, without_instance
from mcts_jax.search.moves.solution import Solution
from mcts_jax.search.trees.tree import NO_ACTION

_TURNS_TO_A_DRAW = 8  # the longest that a lane waits for its draw, while others can go on


class Plans(NamedTuple):
    actions: Int[Array, "M T"]  # padded with NO_ACTION
    is_forbidden: Bool[Array, "M T"]  # where any other action is to be played
    waits: Bool[Array, " M"]  # whether an illegal move is put off, or replaced by a drawn one


class RewardedGames(NamedTuple):
    solution: Solution
    rewards: Float[Array, "M T"]


class _Lanes(NamedTuple):
    turn: Int[Array, ""]
    positions: States
    cursor: Int[Array, " M"]  # the next entry of the plan
    put_off: Int[Array, " M"]  # the latest illegal move, which is played once it is legal
    did: Int[Array, " M"]  # in the last turn
    length: Int[Array, " M"]
    actions: Int[Array, " M*T"]  # flat, since a second index would cost a kernel at each turn
    rewards: Float[Array, " M*T"]


class _Does(enum.IntEnum):
    """What a lane does in a turn. The first three play a move."""

    CATCH_UP = 0  # with the move that was put off
    FOLLOW = 1  # its plan
    DRAW = 2
    PUT_OFF = 3
    WAIT = 4  # for a draw
    END = 5


class _Decision(NamedTuple):
    does: Int[Array, " M"]
    action: Int[Array, " M"]  # if it follows its plan or draws


def play_plans(
    env: Environment,
    states: States,
    steps_left: Int[Array, " M"],
    plans: Plans,
    seed: UInt[Array, ""],
) -> RewardedGames:
    """Whole games. Where a plan runs out, they go on at random."""
    count, max_steps = plans.actions.shape
    row = jnp.arange(count, dtype=jnp.int32) * max_steps
    last_use = _last_uses(plans, env.num_actions)
    # A forbidden entry is stored as a negative number, so that one read tells all.
    entries = jnp.where(plans.is_forbidden, NO_ACTION - 1 - plans.actions, plans.actions).ravel()

    # The game must see no illegal move, so a lane that cannot move plays a first move instead.
    legal = batched.legal_masks(env, states)
    has_move = legal.any(-1) & (steps_left > 0)
    first_move = argmax(legal.astype(jnp.float32), axis=1)
    stand_ins, first_move = batched.with_stand_ins(has_move, (states, first_move))
    start = without_instance(env, stand_ins)

    def take_turn(now: _Lanes) -> _Lanes:
        entry = jnp.where(now.cursor < max_steps, entries[row + now.cursor], NO_ACTION)
        current = with_instance(now.positions, stand_ins)
        does, action = _decide(env, current, now, entry, plans.waits, last_use, seed)
        action = jnp.where(does == _Does.CATCH_UP, now.put_off, action)
        moves = does <= _Does.DRAW
        before = with_instance(select(moves, now.positions, start), stand_ins)
        after, reward, _ = batched.step_each(env, before, jnp.where(moves, action, first_move))

        place = jnp.where(moves, row + now.length, count * max_steps)
        length = now.length + moves
        put_off = jnp.where(does == _Does.CATCH_UP, NO_ACTION, now.put_off)
        has_run_out = (does == _Does.DRAW) & (entry == NO_ACTION)
        return _Lanes(
            turn=now.turn + 1,
            positions=select(moves, without_instance(env, after), now.positions),
            cursor=now.cursor + ((does >= _Does.FOLLOW) & (does <= _Does.PUT_OFF)),
            put_off=jnp.where(does == _Does.PUT_OFF, entry, put_off),
            did=jnp.where(
                length >= steps_left, _Does.END, jnp.where(has_run_out, _Does.WAIT, does)
            ),
            length=length,
            actions=now.actions.at[place].set(action, mode="drop"),
            rewards=now.rewards.at[place].set(reward, mode="drop"),
        )

    zeros = jnp.zeros(count, jnp.int32)
    first = _Lanes(
        turn=jnp.int32(0),
        positions=start,
        cursor=zeros,
        put_off=zeros + NO_ACTION,
        did=zeros + jnp.where(has_move, _Does.FOLLOW, _Does.END),
        length=zeros,
        actions=jnp.full_like(entries, NO_ACTION),
        rewards=jnp.zeros(len(entries), jnp.float32),
    )
    like = (states, plans)
    end = while_loop(lambda now: any_lane(now.did != _Does.END), take_turn, first, like)
    actions, rewards = grouped((end.actions, end.rewards), count)
    return RewardedGames(Solution(actions, end.length, rewards.sum(1)), rewards)


def _decide(
    env: Environment,
    states: States,
    now: _Lanes,
    entry: Int[Array, " M"],
    waits: Bool[Array, " M"],
    last_use: Int[Array, "M A"],
    seed: UInt[Array, ""],
) -> _Decision:
    row = jnp.arange(len(entry), dtype=jnp.int32) * env.num_actions

    def decide(*, may_draw: bool) -> _Decision:
        legal = batched.legal_masks(env, states)

        def is_legal(action: Int[Array, " M"]) -> Bool[Array, " M"]:
            return legal.ravel()[row + jnp.maximum(action, 0)] & (action >= 0)

        # Each rule overrides those before it.
        does, action = jnp.full_like(entry, _Does.WAIT), entry
        if may_draw:
            does = jnp.where(legal.any(-1), _Does.DRAW, jnp.full_like(entry, _Does.END))
            action = jnp.where(
                is_legal(entry), entry, _draw(legal, now, entry, waits, last_use, seed)
            )
        does = jnp.where(waits & (entry >= 0), _Does.PUT_OFF, does)
        does = jnp.where(is_legal(entry), _Does.FOLLOW, does)
        does = jnp.where(is_legal(now.put_off), _Does.CATCH_UP, does)
        does = jnp.where(now.did == _Does.END, _Does.END, does)
        return vary_together(_Decision(does, action), now)

    with_draws, without = (functools.partial(decide, may_draw=x) for x in (True, False))

    def as_needed() -> _Decision:
        is_due = (now.turn % _TURNS_TO_A_DRAW == 0) | ~any_lane(now.did < _Does.WAIT)
        return jax.lax.cond(is_due, with_draws, without)

    return cpu_or_accelerator(as_needed, with_draws)


def _draw(
    legal: Bool[Array, "M A"],
    now: _Lanes,
    entry: Int[Array, " M"],
    waits: Bool[Array, " M"],
    last_use: Int[Array, "M A"],
    seed: UInt[Array, ""],
) -> Int[Array, " M"]:
    """A legal action. If it can, one that the plan has no more use for, and not a forbidden one.

    Once a plan whose moves wait has run out, those moves come first. So one new move can bring back
    all that followed from the move that it stands in for.

    The draw depends on a lane's own step and not on the turn, so waiting changes no game.
    """
    action = jnp.arange(legal.shape[1], dtype=jnp.int32)[None]
    is_forbidden = action == NO_ACTION - 1 - entry[:, None]
    has_run_out = (waits & (entry == NO_ACTION))[:, None]
    is_preferred = jnp.where(has_run_out, last_use >= 0, last_use < now.cursor[:, None])
    chance = noise.uniform(noise.fold_in(seed, now.length)[:, None], legal.shape)
    preference = jnp.where(is_forbidden, 0.0, 1.0 + is_preferred) + chance
    return argmax(jnp.where(legal, preference, -1), axis=1)


def _last_uses(plans: Plans, num_actions: int) -> Int[Array, "M A"]:
    """The last entry of each plan that wants each action, or −1."""
    is_wanted = (plans.actions != NO_ACTION) & ~plans.is_forbidden
    entry = jnp.arange(is_wanted.shape[1], dtype=jnp.int32)

    def of_one(actions: Int[Array, " T"]) -> Int[Array, " A"]:
        return jnp.full(num_actions, -1, jnp.int32).at[actions].max(entry, mode="drop")

    return jax.vmap(of_one)(jnp.where(is_wanted, plans.actions, num_actions))
