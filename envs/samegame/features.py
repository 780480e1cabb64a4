"""What a network sees of one SameGame board."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

_RANKED_COLORS = 5  # rarer colours have no plane of their own, so any number of colours fits


def one_hot(grid: Int[Array, "W H"], colors: int) -> Float[Array, "W H C"]:
    """The thesis's input: a plane for empty cells and one for each colour."""
    return jax.nn.one_hot(grid + 1, colors + 1, dtype=jnp.float32)


def symmetric(
    grid: Int[Array, "W H"], first_cells: Int[Array, "W H"], colors: int
) -> Float[Array, "W H 16"]:
    """Planes that stay the same however the colours are named, on any size of board.

    The first five are the colours by their rank in frequency. The rest tell of groups, and of the
    blocks that are at risk of being left alone.
    """
    cells = grid.size
    filled = grid >= 0
    is_color = grid.reshape(-1, 1) == jnp.arange(colors, dtype=grid.dtype)[None]
    counts = is_color.sum(0, dtype=jnp.int32)
    # Equally frequent colours rank by where they first appear, which no renaming changes.
    first_seen = jnp.where(is_color, jnp.arange(cells, dtype=jnp.int32)[:, None], cells).min(0)
    standing = counts * (cells + 1) - first_seen
    ranks = (standing[None] > standing[:, None]).sum(1, dtype=jnp.int32)

    grouped = first_cells < cells
    sizes = jnp.zeros(cells + 1, jnp.int32).at[first_cells].add(1)[first_cells]
    size = jnp.where(grouped, sizes, filled.astype(jnp.int32))
    count = jnp.where(filled, counts[grid], 0)
    padded = jnp.pad(grid, 2, constant_values=-1)

    def matches(right: int, up: int) -> Array:
        return filled & (grid == padded[2 + right :, 2 + up :][: grid.shape[0], : grid.shape[1]])

    in_column = is_color.reshape(*grid.shape, colors).sum(1, dtype=jnp.int32)
    beside = jnp.pad(in_column, ((1, 1), (0, 0)))
    in_reach = jnp.take_along_axis(beside[:-2] + in_column + beside[2:], jnp.maximum(grid, 0), 1)
    near = [matches(*step) for step in ((1, 1), (1, -1), (-1, 1), (-1, -1), (0, 2), (0, -2))]
    planes = [
        *(filled & (ranks[grid] == rank) for rank in range(_RANKED_COLORS)),
        filled,
        grouped,
        matches(0, 1),
        matches(1, 0),
        jnp.sqrt(size.astype(jnp.float32)) / 3,
        jnp.sqrt(count.astype(jnp.float32)) / 5,
        filled & (size == count),
        count == 1,  # the board can no longer be cleared
        grouped & (count == size + 1),  # nor could it after this move
        filled & (in_reach == 1),  # no fall alone can bring this block a partner
        ~grouped & jnp.stack(near).any(0),  # a fall of one would
    ]
    return jnp.stack([plane.astype(jnp.float32) for plane in planes], axis=-1)
