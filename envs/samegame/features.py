"""What a network sees of a board, and what it can learn of each block beside the score.

A game has one score, but a fate for each of its blocks, so it teaches far more this way.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from .._batching import batch_last, by_platform, computed_once
from . import bits, groups, outlook

_RANKED_COLORS = 5  # rarer colours have no plane of their own, so any number of colours fits
_SIZE_PLANE, _COUNT_PLANE = 9, 10
# Where a block of the same colour is a partner now, or may become one after a short fall.
_OFFSETS = (
    *((0, up) for up in (-3, -2, -1, 2, 3)),
    *((right, up) for right in (-1, 1) for up in range(-3, 4) if (right, up) != (1, 0)),
    *((right, up) for right in (-2, 2) for up in (-1, 0, 1)),
)


def one_hot(grid: Int[Array, "W H"], colors: int) -> Float[Array, "W H C"]:
    """Seify's input: a plane for empty cells and one for each colour."""
    return jax.nn.one_hot(grid + 1, colors + 1, dtype=jnp.float32)


def symmetric(board: bits.Board, height: int, colors: int) -> Float[Array, "W H 16"]:
    """Planes that stay the same however the colours are named, on any size of board.

    The first five are the colours by their rank in frequency. The rest tell of groups, and of the
    blocks that are at risk of being left alone.
    """
    survey = batch_last(_survey, height=height, colors=colors)
    flags, size, count = (field[..., None] for field in computed_once(survey(board)))
    plane = jnp.arange(16, dtype=flags.dtype)[None, None]
    rest = jnp.where(plane == _COUNT_PLANE, count, (flags >> plane & 1).astype(jnp.float32))
    return jnp.where(plane == _SIZE_PLANE, size, rest)


def planes(board: bits.Board, height: int, colors: int) -> Float[Array, "W H 40"]:
    """`symmetric`, and 24 planes that say whether the block at some offset has the same colour."""
    matches = computed_once(batch_last(_matches, height=height)(board))
    plane = jnp.arange(len(_OFFSETS), dtype=matches.dtype)[None, None]
    further = (matches[..., None] >> plane & 1).astype(jnp.float32)
    return jnp.concatenate([symmetric(board, height, colors), further], axis=-1)


def fates(board: bits.Board, height: int, colors: int) -> Float[Array, "W H 48"]:
    """`planes`, and 8 that say what becomes of each block in the cascades of `outlook`."""
    word = computed_once(batch_last(_fates, height=height, colors=colors)(board))
    further = (word[..., None] >> jnp.arange(8, dtype=word.dtype)[None, None] & 1).astype(
        jnp.float32
    )
    return jnp.concatenate([planes(board, height, colors), further], axis=-1)


def _fates(board: bits.Board, height: int, colors: int) -> Int[Array, "W H *batch"]:
    masks = computed_once(outlook.fates(board, colors) & bits.blocks(board)[None])
    return _as_bits(masks, height)


def _as_bits(masks: Sequence[bits.Mask], height: int) -> Int[Array, "W H *batch"]:
    """For each cell, a word with a bit for each mask."""
    cells = (bits.unpack(mask, height).astype(jnp.int32) for mask in masks)
    return computed_once(sum(is_set << plane for plane, is_set in enumerate(cells)))


def _matches(board: bits.Board, height: int) -> Int[Array, "W H *batch"]:
    """A bit for each of the offsets."""
    margins = [(0, 0), (2, 2), *[(0, 0)] * (board.ndim - 2)]
    padded, filled, masks = jnp.pad(board, margins), bits.blocks(board), []
    for right, up in _OFFSETS:
        other = padded[:, 2 + right : 2 + right + board.shape[1]]
        other = other >> up if up >= 0 else other << -up
        masks.append(filled & ~bits.blocks(board ^ other))
    return _as_bits(computed_once(masks), height)


def _survey(
    board: bits.Board, height: int, colors: int
) -> tuple[UInt[Array, "W H *batch"], Float[Array, "W H *batch"], Float[Array, "W H *batch"]]:
    """The yes-or-no planes as bits of one word, which is cheaper to move, and the other two."""
    by_color = computed_once(jnp.stack(bits.blocks_by_color(board, colors)))
    in_column = lax.population_count(by_color).astype(jnp.int32)
    counts = in_column.sum(1, keepdims=True)
    ranks = _ranks(by_color, counts)
    in_reach = in_column + bits.shift(in_column, 1, axis=1) + bits.shift(in_column, -1, axis=1)
    beside = bits.shift(by_color, 1, axis=1) | bits.shift(by_color, -1, axis=1)
    near = beside << 1 | beside >> 1 | by_color << 2 | by_color >> 2

    def cells(mask: bits.Mask) -> Bool[Array, "W H *batch"]:
        return bits.unpack(mask, height) == 1

    def blocks_where(condition: Bool[Array, "C #W *batch"]) -> Bool[Array, "W H *batch"]:
        return cells(bits.blocks(jnp.where(condition, by_color, 0)))

    links = bits.find_links(board)
    filled = cells(bits.blocks(board))
    grouped = cells(links.up | links.down | links.left | links.right)
    size = jnp.where(grouped, _group_sizes(groups.first_cells(board, height)), filled)
    count = sum(cells(mask) * total[None] for mask, total in zip(by_color, counts, strict=True))
    flags = {rank: blocks_where(ranks == rank) for rank in range(_RANKED_COLORS)} | {
        5: filled,
        6: grouped,
        7: cells(links.up),
        8: cells(links.right),
        11: filled & (size == count),
        12: count == 1,  # the board can no longer be cleared
        13: grouped & (count == size + 1),  # nor could it after this move
        14: blocks_where(in_reach == 1),  # no fall alone can bring this block a partner
        15: ~grouped & cells(bits.blocks(by_color & near)),  # a fall of one would
    }
    word = sum(jnp.uint16(flag) << plane for plane, flag in flags.items())
    return computed_once((word, jnp.sqrt(jnp.float32(size)) / 3, jnp.sqrt(jnp.float32(count)) / 5))


def _ranks(by_color: bits.Board, counts: Int[Array, "C 1 *batch"]) -> Int[Array, "C 1 *batch"]:
    """Equally frequent colours rank by where they first appear, which no renaming changes."""
    word = 8 * by_color.dtype.itemsize
    end = by_color.shape[1] * word
    x = lax.broadcasted_iota(jnp.int32, by_color.shape, 1)
    lowest = lax.population_count(~by_color & by_color - 1).astype(jnp.int32)
    first_seen = jnp.where(by_color > 0, x * word + lowest, end).min(1, keepdims=True)
    standing = counts * (end + 1) - first_seen
    return (standing[None] > standing[:, None]).sum(1, dtype=jnp.int32)


def _group_sizes(first_cells: Int[Array, "W H *batch"]) -> Int[Array, "W H *batch"]:
    """For each cell, how many on its board have the same label."""
    labels = first_cells.reshape(first_cells.shape[0] * first_cells.shape[1], -1).astype(jnp.int32)
    cells, boards = labels.shape

    def count(by_pairs: bool) -> Int[Array, "cells boards"]:
        if by_pairs:  # a TPU scatters one number at a time
            return (labels[:, None] == labels[None]).sum(0, dtype=jnp.int32)
        bins = labels * boards + lax.broadcasted_iota(jnp.int32, labels.shape, 1)
        return jnp.zeros((cells + 1) * boards, jnp.int32).at[bins].add(1)[bins]

    return by_platform(count, cpu=False, gpu=False, tpu=True).reshape(first_cells.shape)


def at_the_end(filled: Bool[Array, "W H"]) -> Float[Array, "W H 2"]:
    """A block's share of its group's score, and whether it is left over."""
    return jnp.stack([jnp.zeros(filled.shape), filled], axis=-1).astype(jnp.float32)


def before_move(
    filled: Bool[Array, "W H"], group: Bool[Array, "W H"], later: Float[Array, "W H 2"], unit: float
) -> Float[Array, "W H 2"]:
    """The blocks of `group` leave now. The others have the fate of the cell that they fall to."""
    stays = filled & ~group
    row = jnp.cumsum(stays, axis=1) - 1
    column = jnp.cumsum(stays.any(1)) - 1
    fates = jnp.where(stays[..., None], later[column[:, None], row], 0)

    size = jnp.maximum(group.sum(dtype=jnp.float32), 2)
    leaving = jnp.stack([jnp.square(size - 2) / size / unit, 0]).astype(jnp.float32)
    return jnp.where(group[..., None], leaving[None, None], fates)
