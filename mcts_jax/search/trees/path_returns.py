"""The returns at all nodes of a path, without a loop over its levels.

An edge takes the return G of the node that it leads to, and gives reward + discount · G to the node
before. Two such maps in a row are again a line, and remain one if each is clipped to a range. So
the maps of a path can be composed in any grouping. Parents come before their children, so those
below a node are simply those of all later nodes, where a node off the path changes nothing.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mcts_jax.search.trees.means import LARGEST, bounded
from mcts_jax.search.trees.tree import Tree


class _Map(NamedTuple):
    """G → clip(offset + slope · G, low, high)."""

    offset: Float[Array, "B N"]
    slope: Float[Array, "B N"]
    low: Float[Array, "B N"]
    high: Float[Array, "B N"]

    def __call__(self, returns: Array | float) -> Float[Array, "B N"]:
        return jnp.clip(self.offset + self.slope * returns, self.low, self.high)

    def after(self, inner: "_Map") -> "_Map":
        ends = self(inner.low), self(inner.high)  # which a negative slope swaps
        offset = self.offset + self.slope * inner.offset
        return _Map(offset, self.slope * inner.slope, jnp.minimum(*ends), jnp.maximum(*ends))

    def of_later_node(self, distance: int) -> "_Map":
        margins = [(0, 0, 0), (-distance, distance, 0)]
        return jax.tree.map(lambda x, y: lax.pad(x, jnp.float32(y), margins), self, _IDENTITY)


_IDENTITY = _Map._make((0.0, 1.0, -LARGEST, LARGEST))


def returns_along(
    tree: Tree,
    on_path: Bool[Array, "B N"],
    leaf: Int[Array, " B"],
    leaf_value: Float[Array, "B #N"],
    least: Float[Array, "B N"] | float = -LARGEST,
) -> Float[Array, "B N"]:
    """G = max(least, reward′ + discount′ · G′) along a path, from `leaf_value` at its end."""
    is_leaf = jnp.arange(tree.capacity, dtype=jnp.int32)[None] == leaf[:, None]
    low, high = (jnp.where(is_leaf, leaf_value, x) for x in (bounded(jnp.asarray(least)), LARGEST))
    own = _Map._make((0.0, 1.0, low, high))
    through_edge = _Map._make((bounded(tree.reward), tree.discount, -LARGEST, LARGEST)).after(own)
    maps = jax.tree.map(lambda x, y: jnp.where(on_path, x, y), through_edge, _IDENTITY)
    return own(_through_all_later(maps))


@functools.partial(jax.jit, inline=True)  # so that it is traced once
def _through_all_later(maps: _Map) -> Float[Array, "B N"]:
    """One kernel composes each stretch of √N maps, and the next applies √N stretches in turn."""
    capacity = maps.offset.shape[1]
    span = math.isqrt(capacity - 1) + 1
    stretch = maps.of_later_node(span)
    for distance in reversed(range(1, span)):
        stretch = maps.of_later_node(distance).after(stretch)
    stretch = _Map._make(lax.optimization_barrier(jnp.stack(stretch)))

    returns = jnp.zeros_like(maps.offset)  # any will do: the leaf's map has a range of one number
    for distance in reversed(range(0, capacity - 1, span)):
        returns = stretch.of_later_node(distance)(returns)
    return returns
