"""Hashes the stripes of a board, by which a beam tells how alike two positions are."""

import jax.numpy as jnp
from jaxtyping import Array, UInt

from .._batching import computed_once
from . import bits, rollout

_STRIPES = (3, 7)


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
