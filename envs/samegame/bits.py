"""SameGame's board as bit planes, and what can be done to it.

A *mask* is a set of cells: one unsigned word a column, with bit y for row y from the bottom. A
*board* is a stack of masks, plane p holding bit p of each cell's colour plus one, so that an empty
cell is zero in every plane. Batch axes come last, where vector units want them.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, UInt

from envs._batching import vary_like

Mask: TypeAlias = UInt[Array, "W *batch"]
Board: TypeAlias = UInt[Array, "P W *batch"]


class Links(NamedTuple):
    """The cells that have a neighbour of their own colour, by its direction."""

    up: Mask
    right: Mask


def _union(masks: Iterable[Array]) -> Array:
    return functools.reduce(operator.or_, masks)


def shift(array: Array, by: int, axis: int = 0, fill: int = 0) -> Array:
    """Moves every entry `by` places toward the end of `axis`, without wrapping."""
    padding = [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(array.ndim)]
    return lax.pad(array, jnp.array(fill, array.dtype), padding)


def column_numbers(mask: Mask) -> Mask:
    return lax.broadcasted_iota(mask.dtype, mask.shape, 0)


def blocks(board: Board) -> Mask:
    return _union(board)


def blocks_of_color(board: Board, color: Int[Array, "*batch"] | int) -> Mask:
    code = jnp.broadcast_to(color + 1, board.shape[2:]).astype(board.dtype)
    # Negating a bit spreads it over the word.
    return ~_union(plane ^ -(code >> p & 1)[None] for p, plane in enumerate(board))


def count(mask: Mask) -> Int[Array, "*batch"]:
    return lax.population_count(mask).sum(0, dtype=mask.dtype).astype(jnp.int32)


def is_empty(mask: Mask) -> Bool[Array, "*batch"]:
    return mask.max(0) == 0


def single_cell(x: Int[Array, "*batch"], y: Int[Array, "*batch"], like: Mask) -> Mask:
    bit = (jnp.uint32(1) << y.astype(jnp.uint32)).astype(like.dtype)
    return jnp.where(column_numbers(like) == x.astype(like.dtype)[None], bit[None], 0)


def find_links(board: Board) -> Links:
    """Two cells match where no plane differs, and a block never matches an empty cell."""
    filled = blocks(board)
    return Links(
        up=filled & ~_union(plane ^ plane >> 1 for plane in board),
        right=filled & ~_union(plane ^ shift(plane, -1) for plane in board),
    )


def corners(links: Links) -> Mask:
    """Cells linked up or right, but not down or left. A group's first cell is always one."""
    return (links.up | links.right) & ~(links.up << 1) & ~shift(links.right, 1)


def spread(group: Mask, links: Links) -> Mask:
    """Grows `group` along links: a step sideways, a step down, and all the way up."""
    group |= shift(group & links.right, 1) | shift(group, -1) & links.right
    group |= group >> 1 & links.up
    # Adding a bit to a run of links carries to the run's end, flipping every bit on the way.
    return group | ((group & links.up) + links.up) ^ links.up


def flood(seed: Mask, links: Links) -> Mask:
    """The whole group of `seed`, with one loop condition for the batch."""

    def grow(carry: tuple[Mask, Array]) -> tuple[Mask, Array]:
        group = spread(carry[0], links)
        return group, (group != carry[0]).any()

    return lax.while_loop(lambda carry: carry[1], grow, vary_like(links.up, (seed, True)))[0]


def drop_blocks(board: Board, removed: Mask) -> Board:
    """Takes `removed` out and lets the blocks above fall.

    A block falls by the number of holes below it. Round i moves the blocks in whose number bit i
    is set, by 2^i rows; that bit is the running parity of every 2^i-th hole.
    """
    steps = [1 << i for i in range((8 * board.dtype.itemsize - 1).bit_length())]
    board &= ~removed[None]
    holes = removed
    for distance in steps:
        parity = holes
        for step in steps:
            parity ^= parity << step
        holes &= ~parity
        falling = board & parity[None]
        board = board ^ falling | falling >> distance
    return board


def gaps(board: Board) -> Bool[Array, "W *batch"]:
    """The empty columns that have blocks just to their right."""
    filled = blocks(board)
    return (filled == 0) & (shift(filled, -1) != 0)


def close_first_gap(board: Board) -> Board:
    """Moves everything beyond the first empty column one place left."""
    filled = blocks(board)
    x = column_numbers(filled)
    first_empty = jnp.where(filled == 0, x, len(filled)).min(0, keepdims=True)
    return jnp.where((x >= first_empty)[None], shift(board, -1, axis=1), board)


def close_columns(board: Board) -> Board:
    return lax.while_loop(lambda board: gaps(board).any(), close_first_gap, board)
