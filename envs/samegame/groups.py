"""Finds all of a board's groups at once, and hashes its stripes for a beam."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, UInt

from .._batching import computed_once, fixed_point
from . import bits, rollout

_STRIPES = (3, 7)


def first_cells(board: bits.Board, height: int) -> Int[Array, "W H *batch"]:
    """For each cell, its group's first cell as x·H + y, or W·H where it is in no group."""
    width = board.shape[1]
    cells = width * height
    dtype = jnp.uint8 if cells <= jnp.iinfo(jnp.uint8).max else jnp.uint16
    links = bits.find_links(board)
    shape = (width, height, *board.shape[2:])

    def wall(linked: bits.Mask) -> Array:
        # All ones where there is no link, so that a label ORed with it loses every minimum.
        return (bits.unpack(linked, height) - 1).astype(dtype)

    left, right = wall(links.left), wall(links.right)
    down, up = wall(links.down), wall(links.up)

    def take_lowest(old: Array) -> Array:
        sideways = jnp.minimum(bits.shift(old, 1) | left, bits.shift(old, -1) | right)
        upright = jnp.minimum(bits.shift(old, 1, 1) | down, bits.shift(old, -1, 1) | up)
        return jnp.minimum(old, jnp.minimum(sideways, upright))

    def has_changed(old: Array, new: Array) -> Array:
        return (new ^ old).reshape(cells, -1).max(0).any()

    own = lax.broadcasted_iota(dtype, shape, 0) * height + lax.broadcasted_iota(dtype, shape, 1)
    start = jnp.where(left & right & down & up == 0, own, cells)
    return fixed_point(take_lowest, start, has_changed, usual_steps=width + height, like=board)


def hashes(board: bits.Board) -> UInt[Array, "K *batch"]:
    filled = bits.blocks(board)
    x, width = bits.column_numbers(filled), (filled != 0).sum(0, dtype=filled.dtype, keepdims=True)
    columns = x.astype(jnp.uint32)
    for plane in board:
        columns = rollout.scramble(columns + jnp.uint32(0x9E3779B9) * plane)
    columns, width = computed_once((columns, width))
    stripes = [
        (x * count >= stripe * width) & (x * count < (stripe + 1) * width)
        for count in _STRIPES
        for stripe in range(count)
    ]
    return jnp.stack([sum(jnp.where(stripe, columns, 0), jnp.uint32(0)) for stripe in stripes])
