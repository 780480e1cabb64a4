"""Carries a leaf's value back along its path."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base.mapped import most_of_any_lane
from mcts_jax._base.platforms import by_platform, iterate
from mcts_jax._base.pytree import count_loop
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
_GPU_LEVELS = 16  # of a stride
_GPU_STRIDES = 6  # of one level each, between two waits for the host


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

    Updates are sums, so lanes that share a node all count. With `sets_estimates`, a node's first
    return becomes its estimate: it was added on the way to a leaf, and had no evaluation. Unless
    a path `may_cross` itself, no time goes into looking for that.
    """
    deepest, lanes = most_of_any_lane(path.depth), len(path.depth)
    of_lanes = for_lanes(backup, tree.batch_size, lanes)

    def update_levels(levels: int, done: Array, carry: tuple[Tree, Array, Array, Array]) -> tuple:
        """Its arrays hold `levels` entries for each lane, the deepest first."""
        tree, score, target, old_value = carry
        level = [deepest - done * levels - up for up in range(levels + 1)]
        rows = [path.at_level(jnp.maximum(x, 0)) for x in level]
        edge, above = _interleaved(rows[:-1]), _interleaved(rows[1:])
        node, parent = trees.canonical_node(tree, edge), trees.canonical_node(tree, above)
        on_path = _interleaved([path.running & (x >= 0) & (x <= path.depth) for x in level[:-1]])
        below_root = on_path & (edge != ROOT)
        counts = on_path & ~_seen_earlier(tree, path, node, level[0]) if may_cross else on_path

        reward, discount = read((tree.reward, tree.discount), edge)
        old_value = old_value if levels == 1 else read(tree.value, node)
        terms = (reward, discount, old_value, trees.is_chance(tree, edge), on_path)
        targets = [target]
        for up in range(levels):
            earned, weight, value, is_chance, is_on = (x[up::levels] for x in terms)
            ahead = jnp.where(is_chance, targets[-1], of_lanes.look_ahead(value, targets[-1]))
            earlier = bounded(earned + weight * ahead)
            targets.append(jnp.where(is_on, earlier, targets[-1]).astype(jnp.float32))
        target = _interleaved(targets[:-1])

        visits = write(tree.visits, node, 1, counts, combine="add")
        total = jnp.maximum(read(visits, node), 1).astype(jnp.float32)
        alone = lanes == tree.batch_size
        arrivals = jnp.ones_like(total) if alone else _count_equal(tree, node, counts, levels)
        of_nodes = for_lanes(backup, tree.batch_size, len(node))
        change = of_nodes.step(total, arrivals) * (target - old_value)
        tree = _move_values(tree.replace(visits=visits), node, old_value, change, counts)
        if sets_estimates:
            tree = tree.replace(estimate=write(tree.estimate, node, target, counts & (total == 1)))
        tree = _update_statistics(tree, node, target, counts, context)
        tree = of_nodes.revise(tree, node, counts, context)
        if tracks == "returns":
            tree = _widen_bounds(tree, parent, _interleaved(targets[1:]), below_root)
        elif tracks is not None:
            q = bounded(reward + discount * read(tree.value, node))
            tree = _widen_bounds(tree, parent, q, below_root)
        score += jnp.where(below_root, reward, 0).reshape(lanes, levels).sum(1)
        # Reading the next level's value after this level's write lets XLA write in place.
        return tree, score, targets[-1], read(tree.value, parent[levels - 1 :: levels])

    def in_strides(levels: int) -> tuple[Tree, Float[Array, " M"]]:
        def stride(carry: tuple[Array, tuple]) -> tuple[Array, tuple]:
            return carry[0] + 1, update_levels(levels, *carry)

        def goes_on(_: tuple, after: tuple[Array, tuple]) -> Bool[Array, ""]:
            return after[0] * levels <= deepest

        first_value = read(tree.value, trees.canonical_node(tree, path.at_level(deepest)))
        start = (jnp.int32(0), (tree, jnp.zeros_like(leaf_value), leaf_value, first_value))
        steps = _GPU_STRIDES if levels == 1 else 1
        return iterate(stride, start, goes_on, gpu_steps=steps, like=path)[1][:2]

    # A GPU pays for each kernel. Levels can share theirs if none reads another's update.
    in_turn = tree.canonical is not None or type(backup).revise is not Backup.revise
    return by_platform(in_strides, cpu=1, gpu=1 if in_turn else _GPU_LEVELS, tpu=1)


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


def _interleaved(levels: list[Array]) -> Array:
    return jnp.stack(levels, axis=1).ravel()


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
    tree: Tree, node: Int[Array, " M"], counts: Bool[Array, " M"], levels: int
) -> Float[Array, " M"]:
    node, counts = (x.reshape(tree.batch_size, -1, levels) for x in (node, counts))
    equal = (node[:, :, None] == node[:, None]) & counts[:, None]
    return jnp.maximum(equal.sum(2, dtype=jnp.float32), 1).ravel()


def _widen_bounds(tree: Tree, node: Int[Array, " M"], q: Array, where: Bool[Array, " M"]) -> Tree:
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
