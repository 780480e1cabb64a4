"""What games on a square board share."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray


def random_image(size: int, key: PRNGKeyArray) -> Int[Array, "size size"]:
    """For each point of one of the board's eight rotations and reflections, where it came from."""
    points = np.arange(size**2, dtype=np.int32).reshape(size, size)
    images = [np.rot90(side, turns) for side in (points, points.T) for turns in range(4)]
    return jax.random.choice(key, jnp.array(images))
