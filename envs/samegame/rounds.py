"""Plays thousands of boards to their ends, in one flat loop.

No board waits for another. In each round a board chooses a cell, grows its group for a fixed number
of steps and removes it. A board whose group is still growing, or whose columns are still closing,
moves in a later round.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt

from .._batching import by_platform, computed_once, in_strides, unrolled_on_gpu
from . import bits

Y_BITS = 5  # a cell is packed as x << 5 | y
CELL_BITS = 11
NO_CELL = 1 << 2 * Y_BITS

_SPREADS_PER_ROUND = 4  # the last only confirms; enough for nine groups in ten
_GPU_ROUNDS = 24  # to a test of the loop; about half as many run idle at its end
_GPU_UNROLL = 4  # rounds, which then share the kernels that count and copy

Choose: TypeAlias = Callable[[UInt[Array, ""], bits.Board, bits.Links], UInt[Array, " B"]]
"""Of a round's number, the boards and their links: a cell of a group of each, or `NO_CELL`."""


class Playouts(NamedTuple):
    moves: Int[Array, "T B"]  # size << 11 | cell: one scatter costs half as much as two
    lengths: Int[Array, " B"]
    board: UInt[Array, "P W B"]

    @property
    def sizes(self) -> Int[Array, "B T"]:
        """Of the groups removed; 0 past a game's end."""
        return self.moves.T >> CELL_BITS

    def actions(self, height: int) -> Int[Array, "B T"]:
        x, y = coordinates(self.moves.T & (1 << CELL_BITS) - 1)
        return x * height + y


class _Round(NamedTuple):
    number: UInt[Array, ""]
    board: UInt[Array, "P W B"]
    cell: UInt[Array, " B"]  # the one chosen
    group: UInt[Array, "W B"]  # as much of its group as is known; empty when a choice is due
    lengths: Int[Array, " B"]
    moves: Int[Array, "B T"]
    unfinished: Bool[Array, ""]


def coordinates(cell: Array) -> tuple[Array, Array]:
    return cell >> Y_BITS, cell & (1 << Y_BITS) - 1


def play_in_rounds(
    board: UInt[Array, "P W B"],
    choose: Choose,
    first_x: Int[Array, " B"],
    first_y: Int[Array, " B"],
    *,
    color_planes: int,
    only_first_cells: bool,
    max_steps: int,
    like: Array,
) -> Playouts:
    """Plays each board to its end, or for `max_steps` moves.

    The first move is at (`first_x`, `first_y`), unless `first_x` is negative. Any planes beyond
    `color_planes` fall with their blocks, for `choose` to read. With `only_first_cells`, a board
    chooses again if its cell is not the first of its group.
    """

    def play_round(now: _Round) -> _Round:
        colors = now.board[:color_planes]
        links = computed_once(bits.find_links(colors))
        cell = jnp.where(bits.is_empty(now.group), choose(now.number, now.board, links), now.cell)
        cell = jnp.where(now.lengths < max_steps, cell, NO_CELL)

        x, y = coordinates(cell)
        seed = bits.single_cell(x, y, now.group)
        # A CPU's loop keeps the spreads out of the reductions below, which would not vectorise.
        previous, group = unrolled_on_gpu(
            lax.fori_loop,
            0,
            _SPREADS_PER_ROUND,
            lambda _, last: (last[1], bits.spread(last[1], links)),
            (seed, now.group | seed),
        )
        closing = ~bits.is_empty(bits.stranded(colors))
        dropped = closing | (cell == NO_CELL)
        if only_first_cells:
            before_seed = jnp.where(bits.column_numbers(group) <= x[None], group & seed - 1, 0)
            dropped |= ~bits.is_empty(before_seed)
        whole = bits.is_empty(group ^ previous)
        moving = whole & ~dropped

        move = bits.count(group) << CELL_BITS | cell.astype(jnp.int32)
        slot = jnp.where(moving, now.lengths, max_steps)
        falls = computed_once(bits.falls(jnp.where(moving[None], group, 0)))
        fallen = bits.apply_falls(now.board, falls)
        return _Round(
            number=now.number + 1,
            board=bits.close_first_gap(fallen, color_planes),
            cell=cell,
            group=jnp.where((whole | dropped)[None], 0, group),
            lengths=now.lengths + moving.astype(jnp.int32),
            moves=_with_move(now.moves, slot, move),
            unfinished=(closing | (cell != NO_CELL)).any(),
        )

    start = _Round(
        number=jnp.uint32(0),
        board=board,
        cell=(first_x << Y_BITS | first_y).astype(board.dtype),
        group=bits.single_cell(first_x, first_y, board[0]),
        lengths=jnp.zeros(len(first_x), jnp.int32),
        moves=jnp.zeros((len(first_x), max_steps), jnp.int32),
        unfinished=jnp.array(True),
    )
    end = in_strides(
        lambda now: now.unfinished,
        play_round,
        start,
        gpu_steps=_GPU_ROUNDS,
        like=(board, like),
        unroll=_GPU_UNROLL,
    )
    return Playouts(end.moves.T, end.lengths, end.board[:color_planes])


def _with_move(moves: Int[Array, "B T"], slot: Int[Array, " B"], move: Int[Array, " B"]) -> Array:
    def write(by_mask: bool) -> Array:
        if by_mask:  # a TPU scatters one number at a time
            step = lax.broadcasted_iota(jnp.int32, moves.shape, 1)
            return jnp.where(step == slot[:, None], move[:, None], moves)
        return jax.vmap(lambda row, at, x: row.at[at].set(x, mode="drop"))(moves, slot, move)

    return by_platform(write, cpu=False, gpu=False, tpu=True)
