"""`argmax` as two plain reductions, which vectorise where its one does not."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from mcts_jax.search import noise

_LARGEST = 1.5e38  # so that the difference of two scores is finite


def label_of_highest(
    scores: Float[Array, "*shape"],
    labels: Int[Array, "*shape"],
    bound: int,
    axis: int,
    seed: UInt[Array, ""] | None = None,
) -> Int[Array, "..."]:
    """Of equal scores the lowest label, or with a `seed` any. Labels are from 0 up to `bound`.

    XLA may compute the scores anew for the second reduction, and round them otherwise. So that one
    seeks the least gap to the highest score, by its exponent, and does not count on a gap of 0.
    """
    scores = jnp.where(scores > -_LARGEST, jnp.minimum(scores, _LARGEST), -_LARGEST)
    gap = jnp.maximum(scores.max(axis, keepdims=True) - scores, 0).astype(jnp.float32)
    label_mask = jnp.uint32((1 << (bound - 1).bit_length()) - 1)
    below_gap = label_mask | (1 << 24) - 1
    ticket = (lax.bitcast_convert_type(gap, jnp.uint32) << 1) & ~below_gap
    if seed is not None:
        ticket |= noise.bits(seed, scores.shape) & below_gap & ~label_mask
    return ((ticket | labels.astype(jnp.uint32)).min(axis) & label_mask).astype(jnp.int32)


def argmax(
    scores: Float[Array, "..."], axis: int, seed: UInt[Array, ""] | None = None
) -> Int[Array, "..."]:
    """Of equal scores the first, or with a `seed` any. NaN counts as the lowest."""
    index = lax.broadcasted_iota(jnp.int32, scores.shape, axis % scores.ndim)
    return label_of_highest(scores, index, scores.shape[axis], axis, seed)
