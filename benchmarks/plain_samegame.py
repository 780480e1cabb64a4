"""The baseline: SameGame as one would first write it in JAX.

An int8 grid, groups by label propagation and gravity by argsort, batched with `vmap`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax


def group_labels(grid: Array) -> Array:
    """Each cell's group, named by its first cell. `grid` is [W, H], with 0 for empty."""
    width, height = grid.shape

    def neighbours(array: Array) -> list[Array]:
        padded = jnp.pad(array, 1)
        return [padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]

    linked = [(other == grid) & (grid > 0) for other in neighbours(grid)]

    def propagate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        old = new = carry[0]
        for link, other in zip(linked, neighbours(old), strict=True):
            new = jnp.where(link, jnp.minimum(new, other), new)
        return new, (new != old).any()

    cells = jnp.arange(width * height, dtype=jnp.int16).reshape(width, height)
    labels, _ = lax.while_loop(lambda carry: carry[1], propagate, (cells, True))
    return jnp.where(linked[0] | linked[1] | linked[2] | linked[3], labels, -1)


def playout(grid: Array, key: Array) -> Array:
    """The score of one uniformly random game, before its end bonus or penalty."""

    def move(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        grid, labels, score, key = carry
        key, draw = jax.random.split(key)
        groups_so_far = jnp.cumsum(labels.ravel() == jnp.arange(grid.size))
        nth = (jax.random.uniform(draw) * groups_so_far[-1]).astype(jnp.int32)
        group = labels == jnp.argmax(groups_so_far > nth)
        grid = jnp.where(group, 0, grid)
        grid = jnp.take_along_axis(grid, jnp.argsort(grid == 0, axis=1), axis=1)
        grid = grid[jnp.argsort(grid[:, 0] == 0)]
        return grid, group_labels(grid), score + (group.sum() - 2) ** 2, key

    start = (grid, group_labels(grid), 0, key)
    return lax.while_loop(lambda carry: carry[1].max() >= 0, move, start)[2]
