"""Learns the size of a game's values, so that a network's own outputs can stay near 1."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar: TypeAlias = Float[Array, ""]

_GROWTH = 4  # a change of scale upsets what was learnt, so only one this large is made
_OWN_RANGE = (0.05, 2e4)  # a module of the user's that meets such targets is left as it is
_OWN_REACH = 1e3


def next_scale(scale: Scalar, largest_target: Scalar) -> Scalar:
    """`scale` is 0 until a reward has been seen."""
    wanted = largest_target / 2
    return jnp.where(wanted > _GROWTH * scale, wanted, scale)


def next_own_scale(scale: Scalar, largest_target: Scalar, largest_output: Scalar) -> Scalar:
    """For a module of the user's, which may have a scale of its own."""
    is_usual = (_OWN_RANGE[0] <= largest_target) & (largest_target <= _OWN_RANGE[1])
    is_reached = (largest_target / _OWN_REACH < largest_output) & (largest_output < largest_target)
    is_left_alone = (scale == 1) | (scale == 0) & (is_usual | is_reached)
    return jnp.where(is_left_alone, 1, next_scale(scale, largest_target))
