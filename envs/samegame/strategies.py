"""Openings that commit a search to gathering another colour than the most frequent one.

The shipped values and the tabu policy all spare the colour that has most blocks. On about one board
in ten that colour lies badly, and another scores far more. Removing a few groups of its rivals
makes that one the most frequent, so the same search then gathers it.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from . import bits

OTHER_COLORS = 2
_LEAD = 3  # blocks; with less, the loss of one pair would make a rival the most frequent again
_MOST_MOVES = 16


@functools.partial(jax.jit, static_argnums=(1, 2), inline=True)  # so that a shape is traced once
def openings(board: bits.Board, colors: int, height: int) -> Int[Array, "K L"]:
    """For the second and third most frequent colour of one board: actions, and then −1."""
    ranked = jnp.argsort(bits.color_counts(board, colors))[::-1]
    others = jnp.arange(1, OTHER_COLORS + 1, dtype=jnp.int32)
    wanted = ranked[jnp.minimum(others, colors - 1)].astype(jnp.int32)

    def remove_a_rival(board: bits.Board, _: None) -> tuple[bits.Board, Int[Array, " K"]]:
        links = bits.find_links(board)
        candidates = bits.corners(links) & _rivals(board, wanted, colors)
        group = bits.flood(_highest_cell(candidates, height), links)
        cells = bits.unpack(group, height).reshape(-1, OTHER_COLORS)
        action = jnp.where(bits.is_empty(group), -1, cells.argmax(0).astype(jnp.int32))
        return bits.close_columns(bits.drop_blocks(board, group)), action

    boards = jnp.repeat(board[..., None], OTHER_COLORS, axis=-1)
    return lax.scan(remove_a_rival, boards, length=_MOST_MOVES)[1].T


def _rivals(board: bits.Board, wanted: Int[Array, " K"], colors: int) -> bits.Mask:
    """The blocks of the colours that `wanted` does not yet lead clearly."""
    counts = bits.color_counts(board, colors)
    is_wanted = jnp.arange(colors, dtype=jnp.int32)[:, None] == wanted[None]
    own_count = jnp.where(is_wanted, counts, 0).max(0, keepdims=True)
    is_rival = ~is_wanted & (counts > own_count - _LEAD) & (own_count > _LEAD)
    by_color = jnp.stack(bits.blocks_by_color(board, colors))
    return jnp.where(is_rival[:, None], by_color, 0).sum(0, dtype=board.dtype)


def _highest_cell(mask: bits.Mask, height: int) -> bits.Mask:
    """Removing a group near the top moves the fewest other blocks."""
    from_the_top = bits.unpack(mask, height).swapaxes(0, 1)[::-1]
    place = from_the_top.reshape(-1, mask.shape[-1]).argmax(0).astype(jnp.int32)
    return mask & bits.single_cell(place % len(mask), height - 1 - place // len(mask), mask)
