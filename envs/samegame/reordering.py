"""Edits a whole game by changing when its blocks leave the board, and plays the result.

A move is a cell, so one changed move shifts the meaning of all later ones. A block keeps its
meaning wherever it falls. An edit therefore gives each block a *turn*, and the new game always
removes the group that has the earliest. Moves that the edit did not touch then come back by
themselves, and groups that now meet are taken as one.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from .._batching import computed_once, in_strides, noise
from . import bits
from .rounds import CELL_BITS, NO_CELL, Y_BITS, Playouts, play_in_rounds

_SECOND_EDIT_CHANCE = 0.5
_SECOND_EDIT_REACH = (2, 3)  # columns and rows from the first
_TO_THE_END_CHANCE = 0.25  # a group that waits for the end leaves with the first that it meets
_MOST_COLUMNS_ASIDE = 2
_GPU_STEPS, _GPU_UNROLL = 16, 4  # of a replay: between two waits for the host, and in one launch


class _Edit(enum.IntEnum):
    """Which blocks get another turn, once one block has been drawn."""

    BLOCK = 0  # that one alone, which leaves sooner
    MOVE = 1  # all that leave with it
    STRETCH = 2  # those, and the blocks of nearby columns that leave at about that time
    PATCH = 3  # those, and the nearby blocks of its colour


class _Tracked(NamedTuple):
    step: Int[Array, ""]
    board: bits.Board
    flooded: bits.Mask  # what has been found of this step's groups
    columns: UInt[Array, "W B"]  # where each of the first board's columns is now
    rows: UInt[Array, "W H B"]  # likewise, each of its blocks
    steps: Int[Array, "W H B"]


def play_edits(
    board: UInt[Array, "P W B"],
    actions: Int[Array, "T B"],
    seeds: UInt[Array, " B"],
    *,
    height: int,
    count: int,
) -> Playouts:
    """Plays `count` edits of each of B games, with those of a game side by side."""
    steps = computed_once(_steps_of_removal(board, actions, height))
    turns = computed_once(_edited_turns(board, steps, seeds, count))
    # Two turns to a step leave room between any two moves.
    last_turn = 2 * len(actions) + 2
    turns = computed_once(_as_planes(jnp.clip(turns, 0, last_turn), last_turn, board.dtype))
    return _play_by_turns(jnp.repeat(board, count, axis=-1), turns, len(actions))


def _steps_of_removal(
    board: UInt[Array, "P W B"], actions: Int[Array, "T B"], height: int
) -> Int[Array, "W H B"]:
    """The step at which each block leaves, or the game's length if it stays."""
    x = bits.column_numbers(board[0])
    rows = lax.broadcasted_iota(board.dtype, (len(x), height, x.shape[1]), 1)
    lengths = (actions >= 0).sum(0, dtype=jnp.int32)
    longest = lengths.max()

    def play(now: _Tracked) -> _Tracked:
        action = jnp.where(now.step < lengths, actions[now.step], -1)
        seed = now.flooded | bits.single_cell(*jnp.divmod(action, height), x)
        flooded, is_whole = bits.flood_without_waiting(seed, bits.find_links(now.board))
        group = jnp.where(is_whole, flooded, 0)
        fallen = bits.drop_blocks(now.board, group)

        is_there = now.columns[:, None] == x[None]
        removed = computed_once(jnp.where(is_there, group[None], 0).max(1))[:, None]
        leaves = (removed >> now.rows & 1) == 1
        holes_below = lax.population_count(removed & (1 << now.rows) - 1)
        is_gap_before = (bits.blocks(fallen) == 0)[None] & (x[None] < now.columns[:, None])
        return _Tracked(
            step=now.step + is_whole,
            board=bits.close_columns(fallen),
            flooded=flooded ^ group,
            columns=now.columns - is_gap_before.sum(1, dtype=x.dtype),
            rows=now.rows - holes_below,
            steps=jnp.where(leaves, jnp.minimum(now.steps, now.step), now.steps),
        )

    def goes_on(now: _Tracked) -> Bool[Array, ""]:
        return now.step < longest

    stays = jnp.broadcast_to(lengths, rows.shape)
    start = _Tracked(jnp.int32(0), board, jnp.zeros_like(x), x, rows, stays)
    return in_strides(
        goes_on, play, start, gpu_steps=_GPU_STEPS, unroll=_GPU_UNROLL, like=(board, actions)
    ).steps


def _edited_turns(
    board: UInt[Array, "P W B"], steps: Int[Array, "W H B"], seeds: UInt[Array, " B"], count: int
) -> Int[Array, "W H M"]:
    """One edit, and at times a second one nearby, which may mend what the first has spoilt."""
    width, height, _ = steps.shape
    codes = bits.color_codes(board, height)
    lanes = (seeds[:, None] + noise.bits(jnp.uint32(0), (1, count))).ravel()
    place, has_second, right, up = _uniform(lanes, stream=0, count=4)

    cell = noise.by_odds(_odds_of_blocks(steps, codes > 0), place.reshape(-1, count)).ravel()
    x, y = jnp.divmod(cell, height)
    near_x = jnp.clip(x + _within(right, _SECOND_EDIT_REACH[0]), 0, width - 1)
    near_y = jnp.clip(y + _within(up, _SECOND_EDIT_REACH[1]), 0, height - 1)

    codes, steps = computed_once([jnp.repeat(each, count, axis=-1) for each in (codes, steps)])
    first = _delays(codes, steps, x, y, _uniform(lanes, stream=1, count=6))
    second = _delays(codes, steps, near_x, near_y, _uniform(lanes, stream=2, count=6))
    is_second = (second != 0) & computed_once(has_second < _SECOND_EDIT_CHANCE)[None, None]
    return jnp.where(codes > 0, 2 * steps + 1 + jnp.where(is_second, second, first), 0)


def _odds_of_blocks(
    steps: Int[Array, "W H B"], filled: Bool[Array, "W H B"]
) -> Float[Array, "B cells"]:
    """Every move is as likely as any other, however many blocks it takes."""
    steps, filled = (each.reshape(-1, each.shape[-1]).T for each in (steps, filled))
    board = lax.broadcasted_iota(jnp.int32, steps.shape, 0)
    sizes = jnp.zeros(steps.shape, jnp.int32).at[board, steps].add(filled)
    return filled / jnp.maximum(sizes[board, steps], 1).astype(jnp.float32)


def _delays(
    codes: UInt[Array, "W H M"],
    steps: Int[Array, "W H M"],
    x: Int[Array, " M"],
    y: Int[Array, " M"],
    uniform: Float[Array, "6 M"],
) -> Int[Array, "W H M"]:
    """By how many turns an edit around the block at (x, y) puts off each block."""
    kind, distance, direction, to_the_end, span, aside = uniform
    lane, length = jnp.arange(len(x)), jnp.maximum(steps.max((0, 1)), 2)
    edit = (kind * len(_Edit)).astype(jnp.int32)

    # Each doubling of a distance is as likely as any other.
    is_to_the_end = (to_the_end < _TO_THE_END_CHANCE) & (edit != _Edit.BLOCK)
    sign = jnp.where(is_to_the_end | (direction < 0.5) & (edit != _Edit.BLOCK), 1, -1)
    distance = jnp.where(is_to_the_end, length, (length**distance).astype(jnp.int32))
    span = ((length / 2) ** span).astype(jnp.int32)
    aside = (aside * (_MOST_COLUMNS_ASIDE + 1)).astype(jnp.int32)
    drawn = (edit, sign, distance, span, aside, x, y, steps[x, y, lane], codes[x, y, lane])
    edit, sign, distance, span, aside, x, y, step, code = (
        each[None, None] for each in computed_once(drawn)
    )

    across = jnp.abs(lax.broadcasted_iota(jnp.int32, steps.shape, 0) - x)
    along = jnp.abs(lax.broadcasted_iota(jnp.int32, steps.shape, 1) - y)
    ahead = sign * (steps - step)
    in_stretch = (edit == _Edit.STRETCH) & (ahead >= 0) & (ahead <= span)
    in_patch = (edit == _Edit.PATCH) & (codes == code) & (along <= span)
    in_group = (ahead == 0) | (in_stretch | in_patch) & (across <= aside)
    is_edited = jnp.where(edit == _Edit.BLOCK, (across == 0) & (along == 0), in_group)
    return jnp.where(is_edited, sign * (2 * distance + 1), 0)


def _uniform(lanes: UInt[Array, " M"], *, stream: int, count: int) -> Float[Array, "count M"]:
    return noise.uniform(noise.fold_in(lanes, stream)[None], (count, 1))


def _within(uniform: Float[Array, " M"], reach: int) -> Int[Array, " M"]:
    return (uniform * (2 * reach + 1)).astype(jnp.int32) - reach


def _as_planes(numbers: Int[Array, "W H M"], highest: int, word: jnp.dtype) -> bits.Board:
    y = lax.broadcasted_iota(word, numbers.shape, 1)
    numbers = computed_once(numbers.astype(word))
    planes = [((numbers >> p & 1) << y).sum(1, dtype=word) for p in range(highest.bit_length())]
    return jnp.stack(planes)


def _play_by_turns(
    board: UInt[Array, "P W M"], turns: UInt[Array, "Q W M"], max_steps: int
) -> Playouts:
    """The turns are further planes of the board, and so fall with their blocks."""
    no_cell = jnp.full(board.shape[-1], -1, jnp.int32)
    return play_in_rounds(
        jnp.concatenate([board, turns]),
        lambda _, now, links: _earliest(now[len(board) :], links),
        no_cell,
        no_cell,
        color_planes=len(board),
        only_first_cells=False,
        max_steps=max_steps,
        like=turns,
    )


def _earliest(turns: UInt[Array, "Q W M"], links: bits.Links) -> UInt[Array, " M"]:
    """Of the blocks that are in a group, the cell of one that has the earliest turn."""
    candidates = links.up | links.down | links.left | links.right
    turn = jnp.zeros_like(candidates)
    for plane in reversed(turns):  # from the highest bit, a column keeps those that have a 0 there
        earlier = candidates & ~plane
        candidates = jnp.where(earlier != 0, earlier, candidates)
        turn = turn << 1 | (earlier == 0)
    y = lax.population_count(~candidates & candidates - 1)
    cell = jnp.where(candidates != 0, bits.column_numbers(y) << Y_BITS | y, NO_CELL)
    order = computed_once(turn.astype(jnp.uint32) << CELL_BITS | cell)
    return (order.min(0) & (1 << CELL_BITS) - 1).astype(turns.dtype)
