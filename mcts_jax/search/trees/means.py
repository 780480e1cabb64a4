"""Running means that stay true in 32 bits, however many returns they take in."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax.search.trees.storage import read, write

LARGEST = 1e33


def bounded(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """An infinite reward would make every mean above it NaN. A huge one keeps their order."""
    return jnp.clip(values, -LARGEST, LARGEST)


def move_means(
    means: Float[Array, "B N"],
    remainders: Float[Array, "B N"],
    nodes: Int[Array, " M"],
    old: Float[Array, " M"],
    change: Float[Array, " M"],
    where: Bool[Array, " M"],
) -> tuple[Float[Array, "B N"], Float[Array, "B N"]]:
    """Adds each lane's `change` to its node's mean, which is `old`, by Kahan's summation.

    After many visits a change is smaller than the mean's last digit, and would be rounded away. So
    what a mean cannot hold waits in its remainder.
    """
    remainders = write(remainders, nodes, change, where, combine="add")
    due = read(remainders, nodes)
    means = write(means, nodes, old + due, where)
    # Reading the new mean back orders the two writes, so that XLA need not copy either array.
    return means, write(remainders, nodes, due - (read(means, nodes) - old), where)
