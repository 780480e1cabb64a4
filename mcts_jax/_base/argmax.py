"""`argmax` as two plain reductions, which vectorise where its one does not."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax._base import noise

_LARGEST = 1.5e38  # so that the difference of two scores is finite
HUGE = 1e37  # finite, so that the empty lanes of finished games make no NaN
_REDUCTIONS: dict[str, Callable[..., Array]] = {"add": jnp.sum, "min": jnp.min, "max": jnp.max}


def only_among(allowed: Bool[Array, "*shape"], scores: Float[Array, "*shape"]) -> Array:
    """Scores without NaN, by which all that are `allowed` beat all others."""
    return jnp.where(allowed, jnp.where(scores > -HUGE, scores, -HUGE), -jnp.inf)


def label_of_highest(
    scores: Float[Array, "*shape"],
    labels: Int[Array, "*shape"],
    bound: int,
    reduce: Callable[[Array, str], Array],
    seed: UInt[Array, ""] | None = None,
) -> Int[Array, "..."]:
    """Of equal scores the lowest label, or with a `seed` any. Labels are from 0 up to `bound`.

    `reduce` gives the "max" or the "min" of each set of rivals, in a shape that broadcasts to them.

    XLA may compute the scores anew for the second reduction, and round them otherwise. So that one
    seeks the least gap to the highest score, by its exponent, and does not count on a gap of 0.
    """
    scores = jnp.where(scores > -_LARGEST, jnp.minimum(scores, _LARGEST), -_LARGEST)
    gap = jnp.clip(reduce(scores, "max") - scores, 1e-35, 1e30).astype(jnp.float32)
    label_mask = jnp.uint32((1 << (bound - 1).bit_length()) - 1)
    mantissa = label_mask | (1 << 23) - 1
    # The mantissa makes way for random bits and the label. A CPU reduces floats quickest.
    sort_key = lax.bitcast_convert_type(gap, jnp.uint32) & ~mantissa | labels.astype(jnp.uint32)
    if seed is not None:
        sort_key |= noise.bits(seed, scores.shape) & mantissa & ~label_mask
    least = reduce(lax.bitcast_convert_type(sort_key, jnp.float32), "min")
    return (lax.bitcast_convert_type(least, jnp.uint32) & label_mask).astype(jnp.int32)


def along(axis: int) -> Callable[[Array, str], Array]:
    """Reduces by "add", "min" or "max", and keeps the axis."""
    return lambda values, combine: _REDUCTIONS[combine](values, axis, keepdims=True)


def argmax(
    scores: Float[Array, "..."], axis: int, seed: UInt[Array, ""] | None = None
) -> Int[Array, "..."]:
    """Of equal scores the first, or with a `seed` any. NaN counts as the lowest."""
    index = lax.broadcasted_iota(jnp.int32, scores.shape, axis % scores.ndim)
    return label_of_highest(scores, index, scores.shape[axis], along(axis), seed).squeeze(axis)
