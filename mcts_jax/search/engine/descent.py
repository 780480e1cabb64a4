"""Selection: from the root down to a leaf, with one loop condition for the whole batch."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base import noise
from mcts_jax._base.argmax import label_of_highest, only_among
from mcts_jax._base.noise import Stream
from mcts_jax._base.platforms import by_platform, in_strides
from mcts_jax._base.pytree import any_lane, while_loop
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.engine.simulator import Simulator
from mcts_jax.search.per_root import for_lanes
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.edges import ROOT_RANK, Context, Edges, with_edges
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import by_lane, read, write
from mcts_jax.search.trees.tree import NO_NODE, ROOT, Tree

EXPAND, _STAY = -1, ROOT  # in place of a child
_GPU_LEVELS = 4  # between two waits for the host


def descend(
    simulator: Simulator,
    algorithm: Algorithm,
    tree: Tree,
    path: Path,
    moving: Bool[Array, " M"],
    context: Context,
) -> tuple[Tree, Path]:
    """Extends the paths of the `moving` lanes, each to a new node if it can."""
    if (descents := len(moving) // tree.batch_size) > 1 or simulator.has_chance_nodes:
        together = functools.partial(
            _descend_together, simulator, algorithm, tree, path, moving, context
        )
        # Only a depth's worth of descents are under way at once, and a CPU pays for idle walkers.
        few, many = min(descents, 4), min(descents, 32)
        return by_platform(together, cpu=few, gpu=many, tpu=many)

    # A lone descent only reads its tree, which therefore stays out of the loop's carry.
    def advance(now: _Walk, is_root: bool | None) -> _Walk:
        tick, path, moving, parent = now
        here = context._replace(seed=noise.fold_in(context.seed, tick))
        node = trees.canonical_node(tree, path.leaf)
        child = _choose(tree, node, moving, algorithm, here, is_root)
        path = path.extend(
            jnp.where(child == EXPAND, tree.size, child),
            moving & (child != _STAY),
            level=None if algorithm.expands_in_descent else tick + 1,
        )
        goes_on = moving & (child > ROOT) & (path.depth < context.max_depth)
        return _Walk(tick + 1, path, goes_on, jnp.where(moving, node, parent))

    start = _Walk(jnp.int32(0), path, moving, path.leaf)
    step = functools.partial(advance, is_root=None)
    if algorithm.selection.differs_at_root and not algorithm.expands_in_descent:
        start, step = advance(start, is_root=True), functools.partial(advance, is_root=False)
    end = in_strides(lambda now: now.moving.any(), step, start, gpu_steps=_GPU_LEVELS, like=tree)
    expanding = moving & (end.path.leaf == tree.size)
    return add_children(tree, end.parent, expanding, algorithm, context)[0], end.path


class _Walk(NamedTuple):
    tick: Int[Array, ""]
    path: Path
    moving: Bool[Array, " B"]
    parent: Int[Array, " B"]  # of the path's leaf


class _Pipeline(NamedTuple):
    tick: Int[Array, ""]
    tree: Tree
    path: Path
    started: Int[Array, " B"]
    lane: Int[Array, "B W"]  # that each of a tree's W walkers is taking down
    busy: Bool[Array, "B W"]


def _descend_together(
    simulator: Simulator,
    algorithm: Algorithm,
    tree: Tree,
    path: Path,
    moving: Bool[Array, " M"],
    context: Context,
    num_walkers: int,
) -> tuple[Tree, Path]:
    """Several descents on one tree set off at least a tick apart.

    Each is then a level behind the one before, and sees all that the earlier ones did at its node,
    just as if they had run in turn. With W walkers, L descents of depth D take about
    D + L·max(1, D / W) ticks, not L·D.
    """
    batch, walkers = tree.batch_size, jnp.arange(num_walkers)[None]
    queued = moving.reshape(batch, -1).sum(1, dtype=jnp.int32)  # always a tree's first lanes

    def advance(now: _Pipeline) -> _Pipeline:
        setting_off = (walkers == now.busy.argmin(1)[:, None]) & ~now.busy
        setting_off &= (now.started < queued)[:, None]
        lane = jnp.where(setting_off, now.started[:, None], now.lane)
        going = (now.busy | setting_off).ravel()
        node = trees.canonical_node(now.tree, now.path.of_lanes(lane)[1])

        here = context._replace(seed=noise.fold_in(context.seed, now.tick))
        child = _choose(now.tree, node, going, algorithm, here)
        expanding, following = going & (child == EXPAND), going & (child > ROOT)
        tree, new, added = add_children(now.tree, node, expanding, algorithm, here)
        child, arrived = jnp.where(added, new, jnp.where(following, child, ROOT)), following | added
        path = now.path.extend_lanes(lane, child, arrived)
        if tree.in_flight is not None:
            tree = tree.replace(in_flight=write(tree.in_flight, child, 1, arrived, combine="add"))
        if simulator.has_chance_nodes:
            tree, path, following = simulator.draw_outcomes(tree, path, lane, arrived, here)
        following |= expanding & ~added  # the tree has just filled up: choose again
        following &= path.of_lanes(lane)[0] < by_lane(context.max_depth, lane.size)
        return _Pipeline(
            tick=now.tick + 1,
            tree=tree,
            path=path,
            started=now.started + setting_off.any(1),
            lane=lane,
            busy=following.reshape(batch, -1),
        )

    def goes_on(now: _Pipeline) -> Bool[Array, ""]:
        return any_lane(now.busy.any() | (now.started < queued).any())

    lane = jnp.zeros((batch, num_walkers), jnp.int32)
    start = _Pipeline(jnp.int32(0), tree, path, jnp.zeros_like(queued), lane, lane < 0)
    end = while_loop(goes_on, advance, start)
    return end.tree, end.path


def _choose(
    tree: Tree,
    node: Int[Array, " M"],
    going: Bool[Array, " M"],
    algorithm: Algorithm,
    context: Context,
    is_root: bool | None = None,
) -> Int[Array, " M"]:
    """If it is known whether every node `is_root`, XLA leaves out the other half of a rule."""
    algorithm = for_lanes(algorithm, tree.batch_size, len(node))

    def among(edges: Edges) -> Int[Array, " M"]:
        if is_root is not None:
            edges = edges.replace(is_root=jnp.full_like(edges.is_root, is_root))
        return choose(edges, tree, algorithm, context)[0]

    return with_edges(among, tree, context, node, going)


def choose(edges: Edges, tree: Tree, algorithm: Algorithm, context: Context) -> Int[Array, "1 M"]:
    """A child, EXPAND or _STAY for each lane."""
    scores = only_among(edges.available, score(edges, algorithm))
    # The root is no child, so its number can stand for no edge, and the last for a new one.
    label = jnp.where(edges.child == NO_NODE, tree.capacity, edges.child)
    label = jnp.where(edges.available, label, _STAY)
    seed = algorithm._tie_seed(context.seed, Stream.EDGE_TIES)
    best = label_of_highest(scores, label, tree.capacity + 1, edges.reduce, seed)
    return jnp.where(best == tree.capacity, EXPAND, best)


def score(edges: Edges, algorithm: Algorithm) -> Float[Array, "S M"]:
    q = algorithm.normalization(edges)
    if algorithm.parallelism.descents > 1:
        edges, q = algorithm.parallelism.steer(edges, q)
    scores = algorithm.selection.score(edges, q)
    if algorithm.parallelism.divides_root:  # the move that is furthest behind its share comes next
        owed = edges.prior * (1 + edges.total(edges.new_visits)) - edges.new_visits
        scores = jnp.where(edges.is_root, owed, scores)
    return algorithm.backup.restrict(edges, scores)


def add_children(
    tree: Tree,
    parent: Int[Array, " M"],
    wanted: Bool[Array, " M"],
    algorithm: Algorithm,
    context: Context,
) -> tuple[Tree, Int[Array, " M"], Bool[Array, " M"]]:
    """Expands each parent's next action: the tree, the new nodes, and where there was room."""
    edge = read(tree.unexpanded, parent)
    tree, node, added = trees.link_children(tree, parent, edge.action, wanted)
    is_taken = jnp.arange(tree.num_actions, dtype=jnp.int32)[None] == edge.action[:, None]
    untried = jnp.where(is_taken, trees.CLOSED, read(tree.untried, parent))
    rank = read(context.root_rank, jnp.maximum(edge.action, 0))
    tree = tree.replace(
        prior=write(tree.prior, node, edge.prior, added),
        untried=write(tree.untried, parent, untried, added),
        statistics=tree.statistics
        | {ROOT_RANK: write(tree.statistics[ROOT_RANK], node, rank, added)},
    )
    if tree.moves is not None:
        q = trees.first_q(tree, parent, edge.action[None])[0]
        reward, discount = write((tree.reward, tree.discount), node, (q, 0), added)
        tree = tree.replace(reward=reward, discount=discount)
        added &= q != -jnp.inf  # always so, but it orders later writes after this read
    # Equal to `added`, but it orders the next write after the read above, so XLA need not copy.
    taken = added & (read(tree.prior, jnp.where(added, node, ROOT)) >= 0)
    return update_unexpanded(tree, parent, taken, algorithm, context, untried), node, added


def update_unexpanded(
    tree: Tree,
    nodes: Int[Array, " M"],
    where: Bool[Array, " M"],
    algorithm: Algorithm,
    context: Context,
    untried: Float[Array, "M A"] | None = None,
) -> Tree:
    """`untried` saves reading the nodes' rows of `Tree.untried`."""
    untried = read(tree.untried, nodes) if untried is None else untried
    rank = for_lanes(algorithm.selection, tree.batch_size, len(nodes)).rank_untried(
        untried,
        by_lane(context.root_rank, len(nodes)),
        nodes[:, None] == ROOT,
        noise.uniform(noise.fold_in(context.seed, Stream.UNTRIED), untried.shape),
    )
    seed = algorithm._tie_seed(context.seed, Stream.ACTION_TIES)
    chosen = trees.next_unexpanded(untried, rank, seed)
    return tree.replace(unexpanded=write(tree.unexpanded, nodes, chosen, where))
