"""A board as a short vector of counts, taken straight from its bit planes.

A high score comes from gathering the most frequent colours and clearing the rest. So the counts
say, for each colour by its rank in frequency, how joined up it is and how many blocks are at risk
of being left alone.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from envs._batching import computed_once
from envs.samegame import bits

_RANKED_COLORS = 5


def summarize(board: bits.Board, colors: int) -> Float[Array, "F *batch"]:
    masks, filled = computed_once((_masks_by_rank(board, colors), bits.blocks(board)))
    by_color = _color_counts(masks, filled)
    blocks, singles = by_color[0], by_color[1]
    counts = jnp.concatenate([*by_color, _shape_counts(filled, masks[:, 0])]).astype(jnp.float32)
    # Square roots tell small counts apart, on which the end of a game turns.
    features = [
        jnp.sqrt(jnp.maximum(counts, 0)) / 3,
        jnp.square(blocks.astype(jnp.float32) / 50),
        blocks == 1,
        (blocks > 0) & (singles == 0),
    ]
    return jnp.concatenate([feature.astype(jnp.float32) for feature in features])


def _masks_by_rank(board: bits.Board, colors: int) -> UInt[Array, "W R *batch"]:
    counts = bits.color_counts(board, colors)
    color = lax.broadcasted_iota(jnp.int32, counts.shape, 0)
    standing = counts * colors - color
    rank = (standing[None] > standing[:, None]).sum(1, dtype=jnp.int32)
    ranked = [jnp.where(rank == place, color, 0).sum(0) for place in range(_RANKED_COLORS)]
    masks = bits.blocks_of_color(board[:, :, None], jnp.stack(ranked))
    return masks.at[:, colors:].set(0)


def _color_counts(
    own: UInt[Array, "W R *batch"], filled: bits.Mask
) -> list[Int[Array, "R *batch"]]:
    left, right = bits.shift(own, 1), bits.shift(own, -1)
    beside, upright = left | right, own << 1 | own >> 1
    singles = own & ~(beside | upright)
    near = beside << 1 | beside >> 1 | own << 2 | own >> 2  # one block's fall from a link
    within_reach = near | beside << 2 | beside >> 2 | own << 3 | own >> 3
    up_links, right_links = own & own >> 1, own & right
    most_frequent = own[:, :1]
    # A word ORed with its negative has every bit from its lowest up.
    buried = most_frequent | -most_frequent

    blocks, ups, rights, squares, *others = _count_each(
        own,
        up_links,
        right_links,
        right_links & right_links >> 1,
        singles,
        singles & ~near,
        singles & ~within_reach,
        own & near & ~upright,
        singles & buried,
        singles & (~filled[:, None] >> 1 | 1),  # on top of a column, or at its foot
        own != 0,  # columns
        (own != 0) & (left == 0),  # stretches of neighbouring columns
        (own != 0) & (own & own - 1 == 0) & (beside == 0),  # with nothing to fall next to
    )
    groups = blocks - ups - rights + squares  # by Euler's formula, if none has a hole
    return [blocks, *others, groups, blocks - ups]


def _shape_counts(filled: bits.Mask, most_frequent: bits.Mask) -> Int[Array, "S *batch"]:
    others = filled & ~most_frequent
    blocks, buried, *counts = _count_each(
        filled,
        others & (most_frequent | -most_frequent),
        filled != 0,
        filled ^ bits.shift(filled, -1),  # how rough the skyline is
        others & most_frequent << 1 & most_frequent >> 1,
        (others != 0) & (most_frequent == 0),
        others != 0,
    )
    height = lax.population_count(filled.max(0)).astype(jnp.int32)
    return jnp.stack([blocks >> 2, buried >> 2, height, *counts])


def _count_each(*masks: Array) -> list[Int[Array, "*batch"]]:
    return [bits.count(mask) for mask in computed_once([x.astype(masks[0].dtype) for x in masks])]
