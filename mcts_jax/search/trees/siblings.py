"""The edges of all nodes of the trees at once, so that one call of a rule scores them all.

Each node has a lane with two slots: the edge that leads to it, and its own next unexpanded action.
The edges that leave one node are thus spread over several lanes, and `reduce` brings them together.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mcts_jax._base import noise
from mcts_jax._base.pytree import static
from mcts_jax.environment.dataflow import is_elementwise
from mcts_jax.search.trees.edges import Context, Edges, with_unexpanded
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
