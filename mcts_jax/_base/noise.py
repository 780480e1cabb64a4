"""Random numbers for inner loops, where Threefry would cost more than the work it serves."""

import enum
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt


class Stream(enum.IntEnum):
    """The uses of one seed, which `fold_in` keeps apart."""

    UNTRIED = -2  # a descent's steps fold in the numbers from 0, with the same seed
    EDGES = 0
    NODES = 1
    EDGE_TIES = 2
    ACTION_TIES = 3
    OUTCOMES = 4


def scramble(bits: UInt[Array, "*shape"]) -> UInt[Array, "*shape"]:
    for shift, multiplier in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        bits = (bits ^ bits >> shift) * jnp.uint32(multiplier)
    return bits ^ bits >> 16


def seed_from(key: PRNGKeyArray) -> UInt[Array, ""]:
    return jax.random.bits(key, (), jnp.uint32)


def fold_in(seed: UInt[Array, ""], number: Int[Array, ""] | int) -> UInt[Array, ""]:
    return scramble(seed + scramble(jnp.asarray(number + 1).astype(jnp.uint32)))


def bits(seed: UInt[Array, ""], shape: tuple[int, ...]) -> UInt[Array, "*shape"]:
    """Good enough to break ties."""
    return scramble(jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + seed)


def uniform(seed: UInt[Array, ""], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """Numbers strictly between 0 and 1."""
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    drawn = scramble(scramble(counter ^ seed) + seed)
    return ((drawn >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**23


def gumbel(seed: UInt[Array, ""], shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    return -jnp.log(-jnp.log(uniform(seed, shape)))


def sampling_scores(
    weights: Float[Array, "*shape"], noise: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Scores whose argmax is drawn in proportion to `weights`, given uniform `noise`."""
    return weights / -jnp.log(noise)


def by_odds(odds: Float[Array, "R N"], uniform: Float[Array, "R K"]) -> Int[Array, "R K"]:
    """K indices into each row, drawn in proportion to its `odds`."""
    cumulative = jnp.cumsum(odds, axis=1)
    is_passed = cumulative[:, None] < (uniform * cumulative[:, -1:])[:, :, None]
    return is_passed.sum(2, dtype=jnp.int32)
