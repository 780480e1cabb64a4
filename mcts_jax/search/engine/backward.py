"""Carries a leaf's value back along its path."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base.platforms import in_strides
from mcts_jax._base.pytree import count_loop, most_of_any_lane
from mcts_jax.search.choices.backup import Backup
from mcts_jax.search.choices.choice import Statistic
from mcts_jax.search.per_root import for_lanes
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.edges import Context
from mcts_jax.search.trees.means import bounded, move_means
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import read, write
from mcts_jax.search.trees.tree import ROOT, Tree

VALUE_REMAINDER = "value_remainder"  # in `Tree.statistics`, during a search that may be long
_GPU_LEVELS = 8  # between two waits for the host


class _Climb(NamedTuple):
    level: Int[Array, ""]  # which is updated next
    tree: Tree
    score: Float[Array, " M"]  # the rewards of the deeper levels
    target: Float[Array, " M"]  # the return from that level
    old_value: Float[Array, " M"]  # of its nodes


def back_up(
    tree: Tree,
    path: Path,
    leaf_value: Float[Array, " M"],
    backup: Backup,
    context: Context,
    *,
    tracks: str | None,
    sets_estimates: bool = False,
    may_cross: bool = True,
) -> tuple[Tree, Float[Array, " M"]]:
    """Updates every node on the paths, from the deepest level up: the trees, and the paths' scores.

    With `sets_estimates`, a node's first return becomes its estimate: it was added on the way to a
    leaf, and had no evaluation. Only if a path `may_cross` itself is that looked for.
    """
    backup = for_lanes(backup, tree.batch_size, len(path.depth))

    def update_level(now: _Climb) -> _Climb:
        tree, level = now.tree, _read_level(now.tree, path, now.level)
        counts = level.on_path
        if may_cross:
            counts &= ~_seen_earlier(tree, path, level.node, now.level)
        arrivals = _count_equal(tree, level.node, counts)
        returns = Returns(level.node, now.target, now.old_value, counts, arrivals)
        return_from_parent = _one_level_up(level, returns, backup)

        tree = take_in(tree, returns, backup, context, sets_estimates=sets_estimates)
        tree = backup.revise(tree, level.node, counts, context)
        if tracks is not None:
            q = bounded(level.reward + level.discount * read(tree.value, level.node))
            tracked = return_from_parent if tracks == "returns" else q
            tree = widen_bounds(tree, level.parent, tracked, level.has_edge)

        score = now.score + jnp.where(level.has_edge, level.reward, 0)
        # Reading the next level's value after this level's write lets XLA write in place.
        parents_value = read(tree.value, level.parent)
        return _Climb(now.level - 1, tree, score, return_from_parent, parents_value)

    deepest = most_of_any_lane(path.depth)
    first_value = read(tree.value, trees.canonical_node(tree, path.at_level(deepest)))
    start = _Climb(deepest, tree, jnp.zeros_like(leaf_value), leaf_value, first_value)
    end = in_strides(
        lambda now: now.level >= 0, update_level, start, gpu_steps=_GPU_LEVELS, like=path
    )
    return end.tree, end.score


class Returns(NamedTuple):
    """One return in each of M lanes."""

    node: Int[Array, " M"]  # through which it passes
    target: Float[Array, " M"]
    old_value: Float[Array, " M"]  # of that node
    counts: Bool[Array, " M"]  # the other lanes are idle
    arrivals: Float[Array, " M"]  # lanes that share the node


class _Level(NamedTuple):
    """The node at one depth of each of M paths, and the edge that leads to it."""

    node: Int[Array, " M"]
    parent: Int[Array, " M"]
    on_path: Bool[Array, " M"]  # false where a path is not so deep
    has_edge: Bool[Array, " M"]  # likewise, and also at the root
    is_chance: Bool[Array, " M"]
    reward: Float[Array, " M"]
    discount: Float[Array, " M"]


def _read_level(tree: Tree, path: Path, depth: Int[Array, ""]) -> _Level:
    edge, edge_above = (path.at_level(jnp.maximum(x, 0)) for x in (depth, depth - 1))
    on_path = path.running & (depth >= 0) & (depth <= path.depth)
    reward, discount = read((tree.reward, tree.discount), edge)
    return _Level(
        node=trees.canonical_node(tree, edge),
        parent=trees.canonical_node(tree, edge_above),
        on_path=on_path,
        has_edge=on_path & (edge != ROOT),
        is_chance=trees.is_chance(tree, edge),
        reward=reward,
        discount=discount,
    )


def _one_level_up(level: _Level, returns: Returns, backup: Backup) -> Float[Array, " M"]:
    """G = r + γ · G′, where the backup may mix the node's old value into G′."""
    later = backup.look_ahead(returns.old_value, returns.target)
    later = jnp.where(level.is_chance, returns.target, later)
    earlier = bounded(level.reward + level.discount * later)
    return jnp.where(level.on_path, earlier, returns.target).astype(jnp.float32)


def take_in(
    tree: Tree, returns: Returns, backup: Backup, context: Context, *, sets_estimates: bool = False
) -> Tree:
    """Updates the nodes' visits, values and statistics by sums, so that every lane counts."""
    node, target, old_value, counts, arrivals = returns
    tree = tree.replace(visits=write(tree.visits, node, 1, counts, combine="add"))
    visits = jnp.maximum(read(tree.visits, node), 1).astype(jnp.float32)
    change = backup.step(visits, arrivals) * (target - old_value)
    tree = _move_values(tree, node, old_value, change, counts)
    if sets_estimates:
        tree = tree.replace(estimate=write(tree.estimate, node, target, counts & (visits == 1)))
    return _update_statistics(tree, node, target, counts, context)


def _move_values(
    tree: Tree,
    nodes: Int[Array, " M"],
    old: Float[Array, " M"],
    change: Float[Array, " M"],
    where: Bool[Array, " M"],
) -> Tree:
    if VALUE_REMAINDER not in tree.statistics:
        return tree.replace(value=write(tree.value, nodes, change, where, combine="add"))
    remainder = tree.statistics[VALUE_REMAINDER]
    value, remainder = move_means(tree.value, remainder, nodes, old, change, where)
    return tree.replace(value=value, statistics=tree.statistics | {VALUE_REMAINDER: remainder})


def _update_statistics(
    tree: Tree,
    nodes: Int[Array, " M"],
    returns: Float[Array, " M"],
    where: Bool[Array, " M"],
    context: Context,
) -> Tree:
    columns = dict(tree.statistics)
    for name, statistic in context.statistics.items():
        if isinstance(statistic, Statistic):
            measured = statistic.measure(returns, read(tree.estimate, nodes))
            columns[name] = write(columns[name], nodes, measured, where, combine=statistic.combine)
    return tree.replace(statistics=columns)


def clear_virtual_loss(tree: Tree, path: Path) -> Tree:
    """Takes a round's simulations out of flight."""

    def clear_level(level: Array, in_flight: Array) -> Array:
        return write(in_flight, path.at_level(level), 0, path.running)

    assert tree.in_flight is not None
    levels = most_of_any_lane(path.depth) + 1
    return tree.replace(in_flight=count_loop(levels, clear_level, tree.in_flight))


def _seen_earlier(
    tree: Tree, path: Path, node: Int[Array, " M"], level: Array
) -> Bool[Array, " M"]:
    """Transpositions let a path cross itself, and only its first visit to a state counts."""
    if tree.canonical is None:
        return jnp.zeros(node.shape, bool)
    return count_loop(
        level,
        lambda earlier, seen: seen | (trees.canonical_node(tree, path.at_level(earlier)) == node),
        jnp.zeros(node.shape, bool),
    )


def _count_equal(
    tree: Tree, node: Int[Array, " M"], counts: Bool[Array, " M"]
) -> Float[Array, " M"]:
    if len(node) == tree.batch_size:
        return jnp.ones(len(node), jnp.float32)
    node, counts = (x.reshape(tree.batch_size, -1) for x in (node, counts))
    equal = (node[:, :, None] == node[:, None]) & counts[:, None]
    return jnp.maximum(equal.sum(2, dtype=jnp.float32), 1).ravel()


def widen_bounds(tree: Tree, node: Int[Array, " M"], q: Array, where: Bool[Array, " M"]) -> Tree:
    assert tree.bounds is not None
    low, high, tree_low, tree_high = tree.bounds
    by_tree = (tree.batch_size, -1)
    bounds = trees.Bounds(
        low=write(low, node, q, where, combine="min"),
        high=write(high, node, q, where, combine="max"),
        tree_low=jnp.minimum(tree_low, jnp.where(where, q, jnp.inf).reshape(by_tree).min(1)),
        tree_high=jnp.maximum(tree_high, jnp.where(where, q, -jnp.inf).reshape(by_tree).max(1)),
    )
    return tree.replace(bounds=bounds)
