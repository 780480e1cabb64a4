"""Selection: from the root down to a leaf, with one loop condition for the whole batch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from mcts_jax._pytree import repeat, while_loop
from mcts_jax.search import noise
from mcts_jax.search import tree as trees
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.edges import Context, Edges, with_edges
from mcts_jax.search.path import Path
from mcts_jax.search.tree import NO_NODE, ROOT, Tree, read, write

_EXPAND = NO_NODE
_STAY = -2


def descend(
    tree: Tree, path: Path, moving: Bool[Array, " M"], algorithm: Algorithm, context: Context
) -> tuple[Tree, Path]:
    """Extends the paths of the `moving` lanes, each to a new node if it can."""
    if len(moving) > tree.batch_size:
        return _descend_together(tree, path, moving, algorithm, context)

    # A lone descent only reads its tree, which therefore stays out of the loop's carry.
    def advance(carry: tuple[Array, Path, Array, Array]) -> tuple[Array, Path, Array, Array]:
        tick, path, moving, expanding = carry
        here = context._replace(seed=noise.fold_in(context.seed, tick))
        child = _choose(tree, trees.canonical_node(tree, path.leaf), moving, algorithm, here)
        expanding |= moving & (child == _EXPAND)
        moving &= child >= 0
        path = path.extend(child, moving)
        return tick + 1, path, moving & (path.depth < path.max_depth), expanding

    start = (jnp.int32(0), path, moving, jnp.zeros_like(moving))
    _, path, _, expanding = while_loop(lambda carry: carry[2].any(), advance, start)
    parent = trees.canonical_node(tree, path.leaf)
    tree, new, added = add_children(tree, parent, expanding, algorithm, context)
    return tree, path.extend(new, added)


class _Pipeline(NamedTuple):
    tick: Int[Array, ""]
    tree: Tree
    path: Path
    started: Int[Array, " B"]
    lane: Int[Array, "B W"]  # that each of a tree's W walkers is taking down
    busy: Bool[Array, "B W"]


def _descend_together(
    tree: Tree, path: Path, moving: Bool[Array, " M"], algorithm: Algorithm, context: Context
) -> tuple[Tree, Path]:
    """Several descents on one tree set off at least a tick apart.

    Each is then a level behind the one before, and sees all that the earlier ones did at its node,
    just as if they had run in turn. With W walkers, L descents of depth D take about
    D + L·max(1, D / W) ticks, not L·D.
    """
    batch, descents = tree.batch_size, len(moving) // tree.batch_size
    # Only a depth's worth of descents are under way at once, and a CPU pays for idle walkers.
    walkers = jnp.arange(min(descents, 4 if jax.default_backend() == "cpu" else 32))[None]
    first_lane = descents * jnp.arange(batch, dtype=jnp.int32)
    queued = moving.reshape(batch, -1).sum(1, dtype=jnp.int32)  # always a tree's first lanes

    def advance(now: _Pipeline) -> _Pipeline:
        setting_off = (walkers == now.busy.argmin(1)[:, None]) & ~now.busy
        setting_off &= (now.started < queued)[:, None]
        lane = jnp.where(setting_off, (first_lane + now.started)[:, None], now.lane).ravel()
        going, node = (now.busy | setting_off).ravel(), now.path.leaf[lane]

        here = context._replace(seed=noise.fold_in(context.seed, now.tick))
        child = _choose(now.tree, node, going, algorithm, here)
        expanding, following = going & (child == _EXPAND), going & (child >= 0)
        tree, new, added = add_children(now.tree, node, expanding, algorithm, here)
        child, arrived = jnp.where(added, new, child), following | added
        path = now.path.extend_lanes(lane, child, arrived)
        following |= expanding & ~added  # the tree has just filled up: choose again
        return _Pipeline(
            tick=now.tick + 1,
            tree=tree.replace(in_flight=write(tree.in_flight, child, 1, arrived, combine="add")),
            path=path,
            started=now.started + setting_off.any(1),
            lane=lane.reshape(batch, -1),
            busy=(following & (path.depth[lane] < path.max_depth)).reshape(batch, -1),
        )

    lane = jnp.broadcast_to(first_lane[:, None], (batch, walkers.size))
    start = _Pipeline(jnp.int32(0), tree, path, jnp.zeros_like(queued), lane, lane < 0)
    end = while_loop(lambda now: now.busy.any() | (now.started < queued).any(), advance, start)
    return end.tree, end.path


def _choose(
    tree: Tree,
    node: Int[Array, " M"],
    going: Bool[Array, " M"],
    algorithm: Algorithm,
    context: Context,
) -> Int[Array, " M"]:
    """A child, _EXPAND or _STAY for each lane."""

    def choose(edges: Edges) -> Int[Array, " M"]:
        q = algorithm.normalization(edges)
        if tree.in_flight is not None:
            edges, q = algorithm.parallelism.steer(edges, q)
        scores = algorithm.selection.score(edges, q)
        if edges.solved is not None:  # at the root, a rule may have a schedule to keep
            scores = jnp.where(edges.solved & ~edges.is_root, -jnp.inf, scores)
        slot = edges.best_slot(scores)
        child = jnp.take_along_axis(edges.child, slot[None], axis=0, mode="promise_in_bounds")[0]
        return jnp.where(edges.available.any(0), child, _STAY)

    return with_edges(choose, tree, context, node, going)


def add_children(
    tree: Tree,
    parent: Int[Array, " M"],
    wanted: Bool[Array, " M"],
    algorithm: Algorithm,
    context: Context,
) -> tuple[Tree, Int[Array, " M"], Bool[Array, " M"]]:
    """Expands each parent's next action: the tree, the new nodes, and where there was room."""
    by_tree = wanted.reshape(tree.batch_size, -1).astype(jnp.int32)
    node = (tree.size[:, None] + jnp.cumsum(by_tree, axis=1) - by_tree).ravel()
    added = wanted & (node < tree.capacity)
    num_children = write(tree.num_children, parent, 1, added, combine="add")
    edge, slot = read(tree.unexpanded, parent), read(num_children, parent) - 1
    tree = tree.replace(
        size=jnp.minimum(tree.size + by_tree.sum(1, dtype=jnp.int32), tree.capacity),
        parent=write(tree.parent, node, parent, added),
        action=write(tree.action, node, edge.action, added),
        prior=write(tree.prior, node, edge.prior, added),
        children=write(tree.children, parent, node, added, column=slot),
        num_children=num_children,
        untried=write(tree.untried, parent, trees.CLOSED, added, column=edge.action),
    )
    if tree.moves is not None:
        q = trees.first_q(tree, parent, edge.action[None])[0]
        reward, discount = write((tree.reward, tree.discount), node, (q, 0), added)
        tree = tree.replace(reward=reward, discount=discount)
        added &= q != -jnp.inf  # always so, but it orders later writes after this read
    # Equal to `added`, but it orders the next write after the read above, so XLA need not copy.
    taken = added & (read(tree.prior, jnp.where(added, node, ROOT)) >= 0)
    return update_unexpanded(tree, parent, taken, algorithm, context), node, added


def update_unexpanded(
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
    chosen = trees.next_unexpanded(untried, rank)
    return tree.replace(unexpanded=write(tree.unexpanded, nodes, chosen, where))
