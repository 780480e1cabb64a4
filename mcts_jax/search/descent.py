"""Selection: from the root down to a leaf, with one loop condition for the whole batch."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from mcts_jax._pytree import repeat, while_loop
from mcts_jax.search import noise
from mcts_jax.search import tree as trees
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.edges import Context, edges_in_order_tried
from mcts_jax.search.path import Path
from mcts_jax.search.tree import NO_NODE, ROOT, Tree, read, write

_NARROW_WIDTHS = (6, 20, 56)  # most nodes have few children, and a CPU pays for every empty slot
_TAKE_OFFER = NO_NODE
_STAY = -2


class _Descent(NamedTuple):
    tick: Int[Array, ""]
    tree: Tree | None  # carried only if the descent writes to it
    path: Path
    moving: Bool[Array, " M"]
    taking_offer: Bool[Array, " M"]


def descend(
    tree: Tree, path: Path, moving: Bool[Array, " M"], algorithm: Algorithm, context: Context
) -> tuple[Tree, Path]:
    """Extends the paths of the `moving` lanes, each to a new node if it can.

    Several descents on one tree set off a tick apart. Each is then a level behind the one before,
    and sees all that the earlier ones did at its node, just as if they had run in turn. But L
    descents of depth D take L + D ticks, not L·D.
    """
    descents = len(moving) // tree.batch_size
    shared = descents > 1
    start_tick = jnp.arange(len(moving), dtype=jnp.int32) % descents

    def advance(now: _Descent) -> _Descent:
        current = now.tree or tree
        going = now.moving & (start_tick <= now.tick)
        node = trees.holder(current, now.path.leaf)
        here = context._replace(seed=noise.fold_in(context.seed, now.tick))
        child = _choose(current, node, going, algorithm, here)
        taking_offer, following = going & (child == _TAKE_OFFER), going & (child >= 0)
        arrived = following
        if shared:
            current, new, added = _add_children(current, node, taking_offer, algorithm, here)
            child, arrived = jnp.where(added, new, child), following | added
            in_flight = write(current.in_flight, child, 1, arrived, combine="add")
            current = current.replace(in_flight=in_flight)
            following |= taking_offer & ~added  # the tree has just filled up: choose again
        path = now.path.extend(child, arrived)
        return _Descent(
            tick=now.tick + 1,
            tree=current if shared else None,
            path=path,
            moving=jnp.where(going, following & (path.depth < path.max_depth), now.moving),
            taking_offer=now.taking_offer | taking_offer,
        )

    start = _Descent(jnp.int32(0), tree if shared else None, path, moving, jnp.zeros_like(moving))
    end = while_loop(lambda now: now.moving.any(), advance, start)
    if end.tree is not None:
        return end.tree, end.path
    parent = trees.holder(tree, end.path.leaf)
    tree, new, added = _add_children(tree, parent, end.taking_offer, algorithm, context)
    return tree, end.path.extend(new, added)


def _choose(
    tree: Tree,
    node: Int[Array, " M"],
    going: Bool[Array, " M"],
    algorithm: Algorithm,
    context: Context,
) -> Int[Array, " M"]:
    """A child, _TAKE_OFFER or _STAY for each lane."""

    def among(slots: int) -> Int[Array, " M"]:
        edges = edges_in_order_tried(tree, context, node, slots)
        q = algorithm.normalization(edges)
        if tree.in_flight is not None:
            edges, q = algorithm.parallelism.steer(edges, q)
        slot = edges.best_slot(algorithm.selection.score(edges, q))
        child = jnp.take_along_axis(edges.child, slot[None], axis=0, mode="promise_in_bounds")[0]
        return jnp.where(edges.available.any(0), child, _STAY)

    most = tree.children.shape[2]
    widths = [width for width in _NARROW_WIDTHS if width < most]

    def narrowest() -> Int[Array, " M"]:
        crowd = jnp.where(going, read(tree.num_children, node), 0).max()
        tier = sum((crowd >= width).astype(jnp.int32) for width in widths)
        return lax.switch(tier, [functools.partial(among, width) for width in (*widths, most)])

    # On an accelerator, a branch costs more than the empty slots do.
    return lax.platform_dependent(cpu=narrowest, default=lambda: among(most))


def _add_children(
    tree: Tree,
    parent: Int[Array, " M"],
    wanted: Bool[Array, " M"],
    algorithm: Algorithm,
    context: Context,
) -> tuple[Tree, Int[Array, " M"], Bool[Array, " M"]]:
    """Gives each parent's offer a bare node: the tree, the nodes, and where there was room."""
    by_tree = wanted.reshape(tree.batch_size, -1).astype(jnp.int32)
    node = (tree.size[:, None] + jnp.cumsum(by_tree, axis=1) - by_tree).ravel()
    added = wanted & (node < tree.capacity)
    offer, slot = read((tree.offer, tree.num_children), parent)
    tree = tree.replace(
        size=jnp.minimum(tree.size + by_tree.sum(1, dtype=jnp.int32), tree.capacity),
        parent=write(tree.parent, node, parent, added),
        action=write(tree.action, node, offer.action, added),
        prior=write(tree.prior, node, offer.prior, added),
        children=write(tree.children, parent, node, added, column=slot),
        num_children=write(tree.num_children, parent, 1, added, combine="add"),
        untried=write(tree.untried, parent, trees.CLOSED, added, column=offer.action),
    )
    return renew_offers(tree, parent, added, algorithm, context), node, added


def renew_offers(
    tree: Tree,
    nodes: Int[Array, " M"],
    where: Bool[Array, " M"],
    algorithm: Algorithm,
    context: Context,
) -> Tree:
    untried = read(tree.untried, nodes)
    rank = algorithm.selection.rank_untried(
        untried,
        repeat(context.root_rank, len(nodes) // tree.batch_size),
        nodes[:, None] == ROOT,
        noise.uniform(noise.fold_in(context.seed, -2), untried.shape),
    )
    return tree.replace(offer=write(tree.offer, nodes, trees.best_offer(untried, rank), where))
