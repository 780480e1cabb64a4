"""How a TPU's trees hold a row of numbers for each node.

A TPU holds an array in tiles of 8 × 128, and turns it whichever way wastes least of them. To gather
or scatter rows it would then copy all of it. So within the loop, rows are laid out in *lines* that
fill whole tiles. A long row has a line to itself, and up to 8 short rows share one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

from mcts_jax._base.pytree import ceil_div

_TILE_HEIGHT, _TILE_WIDTH = 8, 128
_MOST_SHARING = 8  # a read chooses among the rows of a line, so more would lengthen the program
MOST_ROWS_A_TILE = _MOST_SHARING * _TILE_HEIGHT


class Tiling(NamedTuple):
    """For rows of F numbers, in lines of W."""

    row_size: int  # F

    @property
    def sharing(self) -> int:
        """How many rows a line holds."""
        return max(min(_TILE_WIDTH // self.row_size, _MOST_SHARING), 1)

    @property
    def line_size(self) -> int:
        """W."""
        return ceil_div(self.row_size, _TILE_WIDTH) * _TILE_WIDTH

    def tiled(self, rows: Shaped[Array, "B N F"]) -> Shaped[Array, "B L W"]:
        batch, capacity = rows.shape[:2]
        lines = ceil_div(capacity, self.sharing * _TILE_HEIGHT) * _TILE_HEIGHT
        rows = jnp.pad(rows, ((0, 0), (0, lines * self.sharing - capacity), (0, 0)))
        return self._padded(rows.reshape(batch, lines, -1))

    def untiled(self, lines: Shaped[Array, "B L W"], capacity: int) -> Shaped[Array, "B N F"]:
        used = lines[:, :, : self.sharing * self.row_size]
        return used.reshape(len(lines), -1, self.row_size)[:, :capacity]

    def line_of(self, nodes: Int[Array, "*lanes"]) -> Int[Array, "*lanes"]:
        return nodes // self.sharing

    def row_in(self, lines: Shaped[Array, "*lanes W"], nodes: Int[Array, "*lanes"]) -> Array:
        """[*lanes F] the row of each node, out of its line."""
        rows = jnp.split(lines[..., : self.sharing * self.row_size], self.sharing, axis=-1)
        place = jnp.broadcast_to((nodes % self.sharing)[..., None], rows[0].shape)
        return lax.select_n(place, *rows)

    def spread(
        self, rows: Shaped[Array, "M F"], nodes: Int[Array, " M"]
    ) -> tuple[Shaped[Array, "M W"], Bool[Array, "M W"]]:
        """Lines that hold a row in each of their places, and which columns are its node's."""
        place = jnp.arange(self.line_size, dtype=jnp.int32) // self.row_size
        is_own = place[None] == (nodes % self.sharing)[:, None]
        return self._padded(jnp.tile(rows, (1, self.sharing))), is_own

    def _padded(self, lines: Array) -> Array:
        margins = [(0, 0)] * (lines.ndim - 1) + [(0, self.line_size - lines.shape[-1])]
        return jnp.pad(lines, margins)


def merged(
    old: Shaped[Array, "B K W"],
    new: Shaped[Array, "B K W"],
    is_written: Bool[Array, "B K W"],
    line: Int[Array, "B K"],
) -> Shaped[Array, "B K W"]:
    """The line of each of a tree's K lanes, with what all of them write to it.

    Lanes that share a line then write the same, so that none undoes the work of another.
    """
    is_shared = line[:, :, None] == line[:, None]
    is_taken = is_shared[..., None] & is_written[:, None]
    bits = new.view(f"uint{8 * new.dtype.itemsize}")  # a maximum of numbers may lose a NaN
    taken = jnp.where(is_taken, bits[:, None], 0).max(2)
    return jnp.where(is_taken.any(2), taken.view(new.dtype), old)


def neutral(combine: str, dtype: Any) -> Array:
    """The number that changes no other, when they are combined by "add", "min" or "max"."""
    lowest, highest = -jnp.inf, jnp.inf
    if dtype == jnp.bool:
        lowest, highest = False, True
    elif jnp.issubdtype(dtype, jnp.integer):
        lowest, highest = jnp.iinfo(dtype).min, jnp.iinfo(dtype).max
    return jnp.array({"add": 0, "min": highest, "max": lowest}[combine], dtype)
