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

from .._batching import (
    by_platform,
    computed_once,
    cpu_or_accelerator,
    fixed_point,
    last_two,
    unfused,
)

_SPARE_SPREADS = 4  # beyond a board's width; so many make nearly any group whole

Mask: TypeAlias = UInt[Array, "W *batch"]
Board: TypeAlias = UInt[Array, "P W *batch"]


class Links(NamedTuple):
    """The cells that have a neighbour of their own colour, by its direction."""

    up: Mask
    right: Mask

    @property
    def down(self) -> Mask:
        return self.up << 1

    @property
    def left(self) -> Mask:
        return shift(self.right, 1)


def _union(masks: Iterable[Array] | Array) -> Array:
    return functools.reduce(operator.or_, masks)


def shift(array: Array, by: int, axis: int = 0) -> Array:
    """Moves every entry one place along `axis`, forward (`by` = 1) or back (−1). Zeros come in."""
    margins = [(1, 1) if each == axis else (0, 0) for each in range(array.ndim)]
    # Both directions then read one padded copy. Padding of their own would not vectorise.
    padded = unfused(jnp.pad(array, margins))
    return lax.slice_in_dim(padded, 1 - by, padded.shape[axis] - 1 - by, axis=axis)


def column_numbers(mask: Mask) -> Mask:
    return lax.broadcasted_iota(mask.dtype, mask.shape, 0)


def blocks(board: Board) -> Mask:
    return _union(board)


def blocks_of_color(board: Board, color: Int[Array, "*batch"]) -> Mask:
    code = (color + 1).astype(board.dtype)
    # Negating a bit spreads it over the word.
    return ~_union(plane ^ -(code >> p & 1)[None] for p, plane in enumerate(board))


def blocks_by_color(board: Board, colors: int) -> list[Mask]:
    return [blocks_of_color(board, jnp.full(board.shape[2:], color)) for color in range(colors)]


def unpack(mask: Mask, height: int) -> UInt[Array, "W H *batch"]:
    """A 0 or a 1 for each cell."""
    y = lax.broadcasted_iota(mask.dtype, (len(mask), height, *mask.shape[1:]), 1)
    return mask[:, None] >> y & 1


def color_codes(board: Board, height: int) -> UInt[Array, "W H *batch"]:
    """Each cell's colour plus one, or 0 if it is empty."""
    return _union(unpack(plane, height) << p for p, plane in enumerate(board))


def count(mask: Mask) -> Int[Array, "*batch"]:
    return lax.population_count(mask).sum(0, dtype=mask.dtype).astype(jnp.int32)


def count_each(*masks: Mask) -> list[Int[Array, "*batch"]]:
    return computed_once([count(mask) for mask in computed_once(masks)])


def color_counts(board: Board, colors: int) -> Int[Array, "C *batch"]:
    return jnp.stack(count_each(*blocks_by_color(board, colors)))


def is_empty(mask: Mask) -> Bool[Array, "*batch"]:
    return mask.max(0) == 0


def single_cell(x: Int[Array, "*batch"], y: Int[Array, "*batch"], like: Mask) -> Mask:
    bit = (jnp.uint32(1) << y.astype(jnp.uint32)).astype(like.dtype)
    return jnp.where(column_numbers(like) == x.astype(like.dtype)[None], bit[None], 0)


def find_links(board: Board) -> Links:
    """Two cells match where no plane differs, and a block never matches an empty cell."""
    filled = blocks(board)
    return Links(
        up=filled & ~_union(board ^ board >> 1),
        right=filled & ~_union(board ^ shift(board, -1, axis=1)),
    )


def corners(links: Links) -> Mask:
    """Cells linked up or right, but not down or left. A group's first cell is always one."""
    return (links.up | links.right) & ~links.down & ~links.left


def spread(group: Mask, links: Links) -> Mask:
    """Grows `group` along links: a step sideways, a step down, and all the way up."""
    group |= shift(group, 1) & links.left | shift(group, -1) & links.right
    group |= group >> 1 & links.up
    # Adding a bit to a run of links carries to the run's end, flipping every bit on the way.
    return group | ((group & links.up) + links.up) ^ links.up


def flood(seed: Mask, links: Links) -> Mask:
    """The whole group of `seed`, with one loop condition for the batch."""
    return fixed_point(
        lambda group: spread(group, links),
        seed,
        lambda before, after: ~is_empty(before ^ after).all(),
        usual_steps=len(seed) + _SPARE_SPREADS,
        like=links,
    )


def flood_without_waiting(seed: Mask, links: Links) -> tuple[Mask, Bool[Array, ""]]:
    """A GPU tests no loop, and may stop short. So this also says whether all groups are whole."""

    def run(is_gpu: bool) -> tuple[Mask, Bool[Array, ""]]:
        if not is_gpu:
            return flood(seed, links), jnp.bool(True)
        before, group = last_two(lambda x: spread(x, links), seed, len(seed) + _SPARE_SPREADS)
        return group, is_empty(before ^ group).all()

    return by_platform(run, cpu=False, gpu=True, tpu=False)


def falls(removed: Mask) -> list[Mask]:
    """`removed`, and then the cells that fall by 1, 2, 4… rows in turn.

    A block falls by the number of holes below it. Round i moves the blocks in whose number bit i
    is set, by 2^i rows; that bit is the running parity of every 2^i-th hole.
    """
    steps = [1 << i for i in range((8 * removed.dtype.itemsize - 1).bit_length())]
    holes, rounds = removed, [removed]
    for _ in steps:
        parity = holes
        for step in steps:
            parity ^= parity << step
        holes &= ~parity
        rounds.append(parity)
    return rounds


def apply_falls(board: Board, rounds: list[Mask]) -> Board:
    board &= ~rounds[0][None]
    for i, cells in enumerate(rounds[1:]):
        falling = board & cells[None]
        board = board ^ falling | falling >> (1 << i)
    return board


def undo_falls(masks: Board, rounds: list[Mask]) -> Board:
    """Lifts each marked cell to where its block was before `apply_falls`."""
    for i, cells in reversed(list(enumerate(rounds[1:]))):
        masks = masks & ~cells[None] | masks << (1 << i) & cells[None]
    return masks & ~rounds[0][None]


def drop_blocks(board: Board, removed: Mask) -> Board:
    """Takes `removed` out and lets the blocks above fall."""
    return apply_falls(board, falls(removed))


def stranded(board: Board) -> Mask:
    """The blocks that have an empty column just to their left, moved into it."""
    return jnp.where(blocks(board) == 0, blocks(shift(board, -1, axis=1)), 0)


def close_first_gap(board: Board, color_planes: int | None = None) -> Board:
    """Moves everything beyond the first empty column one place left."""
    is_moved = _from_first_gap(blocks(board[:color_planes]))
    return jnp.where(is_moved[None], shift(board, -1, axis=1), board)


def open_first_gap(masks: Board, filled: Mask) -> Board:
    """Undoes `close_first_gap` on a board that had the blocks `filled`."""
    return jnp.where(_from_first_gap(filled)[None], shift(masks, 1, axis=1), masks) & filled[None]


def _from_first_gap(filled: Mask) -> Bool[Array, "W *batch"]:
    x = column_numbers(filled)
    return x >= computed_once(jnp.where(filled == 0, x, len(filled))).min(0, keepdims=True)


def close_columns(board: Board) -> Board:
    def gap_by_gap() -> Board:
        return lax.while_loop(lambda now: ~is_empty(stranded(now)).all(), close_first_gap, board)

    def all_at_once() -> Board:
        filled, x = blocks(board), column_numbers(board[0])
        place = ((filled != 0)[:, None] & (x[:, None] < x[None])).sum(0, dtype=x.dtype)
        arrives = (place[:, None] == x[None])[None]
        return jnp.where(arrives, board[:, :, None], 0).max(1)

    return cpu_or_accelerator(gap_by_gap, all_at_once)
