"""What becomes of each block of a SameGame board, which a network can learn beside the score.

A game has one score, but a fate for each of its blocks, so it teaches far more this way.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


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
