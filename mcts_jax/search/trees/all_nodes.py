"""Arithmetic on all nodes of a tree at once: over each node's edges, and along a path.

Each node has a lane with two slots: the edge that leads to it, and its own next unexpanded action.
The edges that leave one node are thus spread over several lanes, and `reduce` brings them together.

An edge takes the return G of the node that it leads to, and gives reward + discount · G to the node
before. Two such maps in a row are again a line, and remain one if each is clipped to a range. So
the maps of a path can be composed in any grouping. Parents come before their children, so those
below a node are simply those of all later nodes, where a node off the path changes nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base import noise
from mcts_jax._base.pytree import static
from mcts_jax.environment.dataflow import is_elementwise
from mcts_jax.search.trees.edges import Context, Edges, with_unexpanded
from mcts_jax.search.trees.means import LARGEST, bounded
from mcts_jax.search.trees.storage import EveryNode, by_lane, read, write
from mcts_jax.search.trees.tree import NO_NODE, ROOT, Tree

_LEADING_TO, _UNEXPANDED = 0, 1  # the slots


class _Siblings(Edges):
    """Its arrays are all [2 B·N]. A slot sees the numbers of the node that its edge leaves."""

    parent: Int[Array, " B*N"]
    num_trees: int = static()

    def reduce(self, values: Float[Array, "2 B*N"], combine: str) -> Float[Array, "2 B*N"]:
        parent, is_child = jnp.maximum(self.parent, ROOT), self.parent != NO_NODE
        by_node = values[_UNEXPANDED].reshape(self.num_trees, -1)
        by_node = write(by_node, parent, values[_LEADING_TO], is_child, combine=combine)
        return jnp.stack([read(by_node, parent), by_node.ravel()])


def every_edge(tree: Tree, context: Context) -> Edges:
    batch, capacity = tree.visits.shape
    nodes, slot = (EveryNode.as_lanes(batch, capacity, ndim=ndim) for ndim in (1, 2))
    number = jnp.tile(jnp.arange(capacity, dtype=jnp.int32), (1, batch))
    parent = tree.parent.ravel()
    owner = jnp.maximum(parent, ROOT)

    # Every child has been visited, so it has no use for the look-ahead of its parent.
    child = jnp.where(parent[None] == NO_NODE, NO_NODE, number)
    never = jnp.zeros(child.shape, bool)
    leading_to = with_unexpanded(tree.replace(moves=None), context, owner, child, slot, never)

    has_room = by_lane(tree.size < capacity, len(nodes))[None]
    has_room &= read(tree.num_children, slot) < tree.children.shape[2]
    unexpanded = with_unexpanded(
        tree, context, nodes, jnp.full_like(child, NO_NODE), slot, has_room
    )
    unexpanded = unexpanded.replace(is_root=number == ROOT)

    def both(first: Array, second: Array) -> Array:
        return jnp.concatenate([first, second]) if first.ndim == 2 else first

    edges = jax.tree.map(both, leading_to, unexpanded)
    by_node = noise.uniform(noise.fold_in(context.seed, noise.Stream.NODES), (batch, capacity))
    edges = edges.replace(
        noise=noise.uniform(noise.fold_in(context.seed, noise.Stream.EDGES), edges.q.shape),
        node_noise=jnp.stack([read(by_node, owner), by_node.ravel()]),
    )
    return _Siblings(**vars(edges), parent=parent, num_trees=batch)


def of_each_node(reduced: Array, tree: Tree) -> Array:
    """[B N] from what has been reduced over `every_edge`."""
    return reduced[_UNEXPANDED].reshape(tree.visits.shape)


class _Unreduced(Edges):
    """Leaves no trace of its reductions, so that any others show."""

    def reduce(self, values: Float[Array, "S M"], combine: str) -> Float[Array, "1 M"]:
        return self.node_visits.astype(values.dtype)


def takes_every_edge(rule: Callable[[Edges], Any], example: Edges) -> bool:
    """Whether a rule's slots meet only in `Edges.reduce`. It may then be given `every_edge`."""
    return is_elementwise(jax.make_jaxpr(lambda: rule(_Unreduced(**vars(example))))().jaxpr)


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
