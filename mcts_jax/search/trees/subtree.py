"""Keeps the part of a tree that a move leaves in play."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from mcts_jax._base.meshes import on_any_mesh
from mcts_jax._base.pytree import repeat, select
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.tree import NO_ACTION, NO_NODE, ROOT, Tree


@on_any_mesh("actions")
def subtree(tree: Tree, actions: Int[Array, " B"], *, room: Int[Array, ""] | int = 0) -> Tree:
    """Keeps the part of each tree that a move leaves in play.

    Args:
        tree: the B trees of a search.
        actions: [B] the moves played. Where one was never tried, or is NO_ACTION, nothing is kept.
        room: nodes to leave free. The youngest go, and their actions count as unexpanded again.

    Returns:
        B trees of the same capacity, to pass to the next search as `tree`. In a game of chance,
        that search keeps the part whose outcome it starts from.
    """
    if tree.canonical is not None:
        raise ValueError("a tree with transpositions cannot be kept between moves")
    actions = repeat(actions, tree.batch_size // len(actions))  # a root may have several trees
    if tree.steps_left is not None:
        tree = tree.replace(steps_left=tree.steps_left - 1)
    return subtree_below(tree, (tree.parent == ROOT) & (tree.action == actions[:, None]), room)


def subtree_below(tree: Tree, is_top: Bool[Array, "B N"], room: Array | int = 0) -> Tree:
    """`is_top` marks at most one node a tree, which becomes its root."""
    room = jnp.broadcast_to(room, tree.batch_size)
    kept = jax.vmap(_one_subtree)(tree.replace(instance=None), is_top, room)
    return kept.replace(instance=tree.instance)


def _descendants(parent: Int[Array, " N"], marked: Bool[Array, " N"]) -> Bool[Array, " N"]:
    """Pointer doubling: after round i, each node has looked at 2^i of its ancestors."""

    def look_further(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        marked, ancestor = carry
        return marked | marked[ancestor], ancestor[ancestor]

    start = (marked, jnp.maximum(parent, ROOT))
    return jax.lax.fori_loop(0, len(parent).bit_length(), look_further, start)[0]


def _one_subtree(tree: Tree, is_top: Bool[Array, " N"], room: Int[Array, ""] | int) -> Tree:
    """Here `tree` has no batch axis."""
    capacity = len(tree.parent)
    index = jnp.arange(capacity, dtype=jnp.int32)
    below = _descendants(tree.parent, is_top) & (index < tree.size)
    new_index = jnp.cumsum(below, dtype=jnp.int32) - 1
    kept = below & (new_index < jnp.maximum(capacity - room, 1))
    size = kept.sum(dtype=jnp.int32)

    # Children are listed by age, so the ones cut are at the end of their parent's list.
    parent_of_cut = jnp.where(below & ~kept, tree.parent, capacity)
    tree = tree.replace(
        num_children=tree.num_children.at[parent_of_cut].add(-1, mode="drop"),
        untried=tree.untried.at[parent_of_cut, tree.action].set(tree.prior, mode="drop"),
        parent=new_index[tree.parent],
        children=jnp.maximum(new_index, ROOT)[tree.children],
    )

    source = jnp.zeros_like(index).at[jnp.where(kept, new_index, capacity)].set(index, mode="drop")
    moved = jax.tree.map(lambda field: field[source] if field.ndim else field, tree)
    used, has_parent = index < size, (index < size) & (index != ROOT)
    untried = jnp.where(used[:, None], moved.untried, trees.CLOSED)
    bounds = moved.bounds and moved.bounds._replace(
        low=jnp.where(used, moved.bounds.low, jnp.inf),
        high=jnp.where(used, moved.bounds.high, -jnp.inf),
    )
    visits, value, num_children, statistics = jax.tree.map(
        lambda field: select(used, field, jnp.zeros_like(field)),
        (moved.visits, moved.value, moved.num_children, moved.statistics),
    )
    slot = jnp.arange(tree.children.shape[1], dtype=jnp.int32)[None]
    # Of equal actions a node still prefers the one that it had drawn.
    is_drawn = jnp.arange(untried.shape[1])[None] == moved.unexpanded.action[:, None]
    rank = jnp.where(is_drawn, untried * (1 + 2**-22), untried)
    return moved.replace(
        size=size,
        parent=jnp.where(has_parent, moved.parent, NO_NODE),
        action=jnp.where(has_parent, moved.action, NO_ACTION),
        children=jnp.where(slot < num_children[:, None], moved.children, ROOT),
        untried=untried,
        unexpanded=trees.next_unexpanded(untried, rank),
        bounds=bounds,
        canonical=None if moved.canonical is None else jnp.where(used, moved.canonical, index),
        visits=visits,
        value=value,
        num_children=num_children,
        statistics=statistics,
    )
