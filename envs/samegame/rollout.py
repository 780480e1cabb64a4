"""Random games on thousands of boards, in one flat loop.

No board waits for another. In each round a board draws a corner, grows its group for a fixed number
of steps and removes it. A board whose group is still growing, or whose columns are still closing,
moves in a later round. So does one that drew a corner other than its group's first cell: drawing
again then is what makes the choice exactly uniform over groups.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray, UInt

from .._batching import by_platform, computed_once, iterate, joining_batches
from . import bits

_SPREADS_PER_ROUND = 4  # the last only confirms; enough for nine groups in ten
_GPU_ROUNDS = 24  # to a test of the loop; about half as many run idle at its end
_Y_BITS = 5  # a cell is packed as x << 5 | y
_CELL_BITS = 11
_NO_CELL = 1 << 2 * _Y_BITS


class Playouts(NamedTuple):
    x: Int[Array, "B T"]
    y: Int[Array, "B T"]
    sizes: Int[Array, "B T"]  # of the groups removed; 0 past a game's end
    lengths: Int[Array, " B"]
    board: UInt[Array, "P W B"]


class _Round(NamedTuple):
    number: UInt[Array, ""]
    board: UInt[Array, "P W B"]
    cell: UInt[Array, " B"]  # the corner drawn
    group: UInt[Array, "W B"]  # as much of its group as is known; empty when a draw is due
    lengths: Int[Array, " B"]
    moves: Int[Array, "B T"]  # size << 11 | cell: one scatter costs half as much as two
    unfinished: Bool[Array, ""]


def scramble(word: UInt[Array, " B"]) -> UInt[Array, " B"]:
    """A multiply-xorshift hash: far cheaper than Threefry, and ample for choosing moves."""
    word = (word ^ word >> 16) * jnp.uint32(0x21F0AAAD)
    word = (word ^ word >> 15) * jnp.uint32(0x735A2D97)
    return word ^ word >> 15


def _random_cell(mask: bits.Mask, random: UInt[Array, " B"]) -> UInt[Array, " B"]:
    """One of the cells of `mask`, uniformly. Unrolled, so that it compiles to one kernel."""
    counts = lax.population_count(mask)
    total = sum(counts[1:], counts[0])
    rank = ((random >> 11) * total.astype(jnp.uint32) >> 21).astype(mask.dtype)

    x, column, rank_in_column, passed = jnp.zeros_like(rank), mask[0], rank, counts[0]
    for next_x in range(1, len(mask)):
        beyond = rank >= passed
        x = jnp.where(beyond, next_x, x)
        column = jnp.where(beyond, mask[next_x], column)
        rank_in_column = jnp.where(beyond, rank - passed, rank_in_column)
        passed += counts[next_x]

    y, half = jnp.zeros_like(rank), 4 * mask.dtype.itemsize
    while half:  # a binary search for the column's n-th set bit
        below = lax.population_count(column & (1 << half) - 1)
        beyond = rank_in_column >= below
        y = jnp.where(beyond, y + half, y)
        column = jnp.where(beyond, column >> half, column)
        rank_in_column = jnp.where(beyond, rank_in_column - below, rank_in_column)
        half //= 2
    return jnp.where(total > 0, x << _Y_BITS | y, _NO_CELL)


def _coordinates(cell: Array) -> tuple[Array, Array]:
    return cell >> _Y_BITS, cell & (1 << _Y_BITS) - 1


def _with_move(moves: Int[Array, "B T"], slot: Int[Array, " B"], move: Int[Array, " B"]) -> Array:
    def write(by_mask: bool) -> Array:
        if by_mask:  # a TPU scatters one number at a time
            step = lax.broadcasted_iota(jnp.int32, moves.shape, 1)
            return jnp.where(step == slot[:, None], move[:, None], moves)
        return jax.vmap(lambda row, at, x: row.at[at].set(x, mode="drop"))(moves, slot, move)

    return by_platform(write, cpu=False, gpu=False, tpu=True)


def draw_groups(
    board: UInt[Array, "P W B"],
    key: PRNGKeyArray,
    *,
    spared_color: Int[Array, " B"] | None,
    count: int,
) -> tuple[Int[Array, "count B"], Int[Array, "count B"]]:
    """x and y of the first cells of `count` groups a board, and then a negative x for none.

    Corners are drawn without replacement, so a group that has several may come more than once.
    Those of `spared_color` come last.
    """
    randoms = jax.random.bits(key, (count, board.shape[-1]), jnp.uint32)
    return joining_batches(_draw_groups)(board, randoms, spared_color)


def _draw_groups(
    board: UInt[Array, "P W B"], randoms: UInt[Array, "count B"], spared_color: Array | None
) -> tuple[Int[Array, "count B"], Int[Array, "count B"]]:
    count = len(randoms)
    links = computed_once(bits.find_links(board))
    corners = bits.corners(links)
    allowed = corners
    if spared_color is not None:
        allowed &= ~bits.blocks_of_color(board, spared_color)

    def draw(left: bits.Mask, random: UInt[Array, " B"]) -> tuple[bits.Mask, bits.Mask]:
        choices = computed_once(
            jnp.where(bits.is_empty(left & allowed)[None], left, left & allowed)
        )
        seed = bits.single_cell(*_coordinates(computed_once(_random_cell(choices, random))), left)
        return left & ~seed, seed

    seeds = jnp.concatenate(list(lax.scan(draw, corners, randoms)[1]), axis=-1)
    links = computed_once(bits.Links(*(jnp.tile(mask, count) for mask in links)))
    groups = bits.flood(seeds, links)
    below = lax.population_count(~groups & groups - 1)
    cells = jnp.where(groups != 0, bits.column_numbers(groups) << _Y_BITS | below, _NO_CELL)
    first = computed_once(cells).min(0).astype(jnp.int32).reshape(count, -1)
    x, y = _coordinates(first)
    return jnp.where(first == _NO_CELL, -1, x), y


def play_out(
    board: UInt[Array, "P W B"],
    key: PRNGKeyArray,
    *,
    first_x: Int[Array, " B"],
    first_y: Int[Array, " B"],
    spared_color: Int[Array, " B"] | None,
    max_steps: int,
) -> Playouts:
    """Plays each board to its end, or for `max_steps` moves.

    The first move is at (`first_x`, `first_y`), the first cell of a group, unless `first_x` is
    negative. Groups of `spared_color` are taken only when there is no other.
    """
    streams = jax.random.bits(key, first_x.shape, jnp.uint32)
    play = joining_batches(functools.partial(_play_out, max_steps=max_steps))
    moves, lengths, board = play(board, streams, first_x, first_y, spared_color)
    x, y = _coordinates(moves.T & (1 << _CELL_BITS) - 1)
    return Playouts(x, y, moves.T >> _CELL_BITS, lengths, board)


def _play_out(
    board: UInt[Array, "P W B"],
    streams: UInt[Array, " B"],
    first_x: Int[Array, " B"],
    first_y: Int[Array, " B"],
    spared_color: Int[Array, " B"] | None,
    max_steps: int,
) -> tuple[Int[Array, "T B"], Int[Array, " B"], UInt[Array, "P W B"]]:
    """The packed moves, their number, and the last boards."""

    def play_round(now: _Round) -> _Round:
        links = bits.find_links(now.board)
        choices = bits.corners(links)
        if spared_color is not None:
            others = choices & ~bits.blocks_of_color(now.board, spared_color)
            choices = jnp.where(bits.is_empty(others)[None], choices, others)
        drawn = _random_cell(choices, scramble(streams + now.number * jnp.uint32(0x9E3779B9)))
        cell = jnp.where(bits.is_empty(now.group), drawn, now.cell)
        cell = jnp.where(now.lengths < max_steps, cell, _NO_CELL)

        x, y = _coordinates(cell)
        seed = bits.single_cell(x, y, now.group)
        # A loop keeps the spreads out of the reductions below, where they would not vectorise.
        previous, group = lax.fori_loop(
            0,
            _SPREADS_PER_ROUND,
            lambda _, last: (last[1], bits.spread(last[1], links)),
            (seed, now.group | seed),
        )
        column = bits.column_numbers(group)
        before_seed = jnp.where(column <= x[None], group & seed - 1, 0)
        closing = ~bits.is_empty(bits.stranded(now.board))
        dropped = closing | (cell == _NO_CELL) | ~bits.is_empty(before_seed)
        whole = bits.is_empty(group ^ previous)
        moving = whole & ~dropped

        move = bits.count(group) << _CELL_BITS | cell.astype(jnp.int32)
        slot = jnp.where(moving, now.lengths, max_steps)
        fallen = bits.drop_blocks(now.board, jnp.where(moving[None], group, 0))
        return _Round(
            number=now.number + 1,
            board=bits.close_first_gap(fallen),
            cell=cell,
            group=jnp.where((whole | dropped)[None], 0, group),
            lengths=now.lengths + moving.astype(jnp.int32),
            moves=_with_move(now.moves, slot, move),
            unfinished=(closing | (cell != _NO_CELL)).any(),
        )

    start = _Round(
        number=jnp.uint32(0),
        board=board,
        cell=(first_x << _Y_BITS | first_y).astype(board.dtype),
        group=bits.single_cell(first_x, first_y, board[0]),
        lengths=jnp.zeros(len(streams), jnp.int32),
        moves=jnp.zeros((len(streams), max_steps), jnp.int32),
        unfinished=jnp.array(True),
    )
    end = iterate(
        play_round,
        start,
        lambda _, now: now.unfinished,
        gpu_steps=_GPU_ROUNDS,
        like=(board, streams),
    )
    return end.moves.T, end.lengths, end.board
