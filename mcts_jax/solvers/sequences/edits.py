"""Edits a game's list of moves, and plays the result as far as the rules allow."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt

from mcts_jax._base import noise
from mcts_jax._base.argmax import argmax
from mcts_jax.search.moves.rollout import Moment
from mcts_jax.search.moves.solution import Solution
from mcts_jax.search.trees.tree import NO_ACTION


class Edit(enum.IntEnum):
    """What is done with two steps that are drawn, or with the first alone."""

    SWAP = 0
    REVERSE = 1
    ROTATE = 2
    REPLACE = 3
    REPLACE_BOTH = 4
    DROP = 5
    DROP_BOTH = 6
    INSERT = 7


KINDS = 2 * len(Edit)  # each with illegal moves that wait, and with ones that are replaced

_LEAST_WINDOW = 32


class PlannedMoves(NamedTuple):
    actions: Int[Array, "M T"]
    is_shunned: Bool[Array, "M T"]  # where any other action is to be played
    last_step: Int[Array, "M A"]  # at which each action is planned
    waits: Bool[Array, "M 1"]  # whether an illegal move waits its turn, or is replaced

    def choose(
        self, seed: UInt[Array, ""], now: Moment, is_open: Bool[Array, "M T"]
    ) -> tuple[Int[Array, " M"], Bool[Array, "M T"]]:
        """The next planned move, and the steps still open. Failing that, one not wanted later.

        It reads only a window of the plan, so that a move costs no more in a long game.
        """
        max_steps, num_actions = self.actions.shape[1], now.legal.shape[1]
        size = min(max(2 * num_actions, _LEAST_WINDOW), max_steps)
        first = jnp.clip(now.step - size // 2, 0, max_steps - size)
        actions, is_shunned, is_left = (
            jax.lax.dynamic_slice_in_dim(field, first, size, axis=1)
            for field in (self.actions, self.is_shunned, is_open)
        )
        step = first + jnp.arange(size, dtype=jnp.int32)[None]
        is_legal = jnp.take_along_axis(now.legal, actions, axis=1, mode="clip")
        is_due = is_left & (is_legal | is_shunned) & (self.waits | (step == now.step))
        is_next = step == jnp.where(is_due, step, max_steps).min(1, keepdims=True)
        planned = jnp.where(is_next, actions, NO_ACTION).max(1, keepdims=True)
        rank = jnp.where((is_next & is_shunned).any(1, keepdims=True), 0.0, 3.0)
        is_open = jax.lax.dynamic_update_slice_in_dim(is_open, is_left & ~is_next, first, axis=1)

        action = jnp.arange(num_actions, dtype=jnp.int32)[None]
        preference = jnp.where(action == planned, rank, 1.0 + (self.last_step < now.step))
        preference += noise.uniform(noise.fold_in(seed, now.step), now.legal.shape)
        return argmax(jnp.where(now.legal, preference, -1), axis=1), is_open


def edited(
    games: Solution, kind: Int[Array, " M"], num_actions: int, seed: UInt[Array, ""]
) -> PlannedMoves:
    lanes, max_steps = games.actions.shape
    waits, edit = jnp.divmod(kind[:, None], len(Edit))
    first, second, end, turn = noise.uniform(seed, (4, lanes, 1))
    first, second = ((x * games.length[:, None]).astype(jnp.int32) for x in (first, second))
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    step, span = jnp.arange(max_steps, dtype=jnp.int32)[None], high - low + 1

    is_inside, mirrored = (low <= step) & (step <= high), low + high - step
    # A rotation by one takes a single move from one end of the stretch to the other.
    shift = jnp.where(end < 0.3, 1, jnp.where(end < 0.6, span - 1, (turn * span).astype(jnp.int32)))
    rotated = step + shift - jnp.where(step + shift > high, span, 0)
    sources = {
        Edit.SWAP: jnp.where((step == low) | (step == high), mirrored, step),
        Edit.REVERSE: jnp.where(is_inside, mirrored, step),
        Edit.ROTATE: jnp.where(is_inside, rotated, step),
        Edit.DROP: step + (step >= first),
        Edit.DROP_BOTH: step + (step >= low) + (step >= jnp.maximum(high - 1, low)),
        Edit.INSERT: step - (step > first),
    }
    source = step
    for each, its_source in sources.items():
        source = jnp.where(edit == each, its_source, source)
    actions = jnp.take_along_axis(games.actions, source, axis=1, mode="fill", fill_value=NO_ACTION)
    is_new = (edit == Edit.REPLACE) | (edit == Edit.REPLACE_BOTH) | (edit == Edit.INSERT)
    is_shunned = is_new & (step == first) | (edit == Edit.REPLACE_BOTH) & (step == second)

    def last_steps(actions: Int[Array, " T"]) -> Int[Array, " A"]:
        place = jnp.where(actions == NO_ACTION, num_actions, actions)
        return jnp.full(num_actions, -1, jnp.int32).at[place].max(step[0], mode="drop")

    return PlannedMoves(actions, is_shunned, jax.vmap(last_steps)(actions), waits > 0)
