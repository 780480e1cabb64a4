"""One number for a state."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt

from mcts_jax._base import noise
from mcts_jax._base.arrays import to_stored


def state_hash(states: Any) -> UInt[Array, " M"]:
    """Equal for equal states. Others agree once in 2³²."""
    total = jnp.uint32(0)
    for number, leaf in enumerate(map(to_stored, jax.tree.leaves(states))):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            leaf = lax.bitcast_convert_type(leaf.astype(jnp.float32), jnp.uint32)
        words = jnp.moveaxis(leaf, 0, -1).astype(jnp.uint32)
        place = jnp.arange(math.prod(words.shape[:-1]), dtype=jnp.uint32)
        factor = noise.scramble(place.reshape(*words.shape[:-1], 1) + (number + 1 << 20)) | 1
        mixed = (words + 1) * factor
        mixed ^= mixed >> 15
        while mixed.ndim > 1:  # axis by axis, which XLA vectorises
            mixed = mixed.sum(0, dtype=jnp.uint32)
        total += mixed
    return total
