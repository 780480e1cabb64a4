"""Carries a leaf's value back along its path."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._platforms import by_platform
from mcts_jax._pytree import PyTree, count_loop, require_range
from mcts_jax.search import returns
from mcts_jax.search import tree as trees
from mcts_jax.search.edges import SOLVED, Context, Edges, with_edges
from mcts_jax.search.path import Path
from mcts_jax.search.storage import read, write
from mcts_jax.search.tree import NO_ACTION, ROOT, Tree

_GPU_LEVELS = 16


class Backup(PyTree):
    """A node's value is the mean of its returns. Subclass this to make your own.

    Attributes:
        discount: γ. The best solution is still judged by its plain sum of rewards.
        statistics: as for `Evaluator`.
    """

    discount: float = 1.0

    statistics: ClassVar[dict[str, Any]] = {}

    def __post_init__(self) -> None:
        require_range("discount", self.discount, 0, 1)

    def value_of_new_node(self) -> float:
        """The value of a node before its first update.

        Returns:
            A scalar.
        """
        return 0.0

    def value_outside_tree(self) -> float:
        """The value of the states that a rollout passes through.

        Returns:
            A scalar.
        """
        return 0.0

    def look_ahead(self, value: Any, target: Float[Array, " M"]) -> Float[Array, " M"]:
        """What a state is worth to the one before it, in each of M lanes.

        Args:
            value: [M] or a scalar: its value before this update.
            target: [M] the return that it is updated toward.

        Returns:
            [M] the worth, which is then discounted and added to the reward.
        """
        return target

    def step(self, visits: Float[Array, " M"], arrivals: Float[Array, " M"]) -> Float[Array, " M"]:
        """The step size of an update, in each of M lanes.

        Args:
            visits: [M] of the node, this round's included.
            arrivals: [M] lanes that update the same node in this round.

        Returns:
            [M] how far the value moves toward each lane's target.
        """
        return 1 / visits

    def revise(
        self, tree: Tree, nodes: Int[Array, " M"], where: Bool[Array, " M"], context: Context
    ) -> Tree:
        """Any further work on the nodes of one level, after their update.

        Args:
            tree: B trees.
            nodes: [M] one of each lane. All deeper ones are up to date.
            where: [M] the lanes that passed through theirs.
            context: what `Edges` are made with.

        Returns:
            The trees.
        """
        return tree

    def node_value(
        self, tree: Tree, nodes: Int[Array, "... M"], value: Float[Array, "... M"]
    ) -> Float[Array, "... M"]:
        """The values that selection sees.

        Args:
            tree: B trees.
            nodes: [... M] node numbers, with the lanes of each tree side by side on the last axis.
            value: [... M] what `Evaluator.node_value` gave for them.

        Returns:
            [... M] by default, `value`.
        """
        return value


class MixedBackup(Backup):
    """λ · the highest return + (1 − λ) · the mean (Seify 2020, Eq. 3.8 to 3.10).

    It suits rollouts in a game for one player without chance, where any return can be had again.

    Attributes:
        max_weight: λ.
    """

    max_weight: float = 0.5

    statistics: ClassVar = {returns.HIGHEST: jnp.float32}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("max_weight", self.max_weight, 0, 1)

    def node_value(self, tree: Tree, nodes: Array, value: Array) -> Array:
        return value + self.max_weight * (returns.highest(tree, nodes) - value)


class MaxBackup(Backup):
    """A node's value is the highest Q among its edges, so trying a poor move costs it nothing.

    It suits a value network, whose overestimates then give way to what lies below them. A subtree
    that has been searched to its ends is not entered again, unless from the root.
    """

    statistics: ClassVar = {SOLVED: jnp.bool}

    def revise(self, tree: Tree, nodes: Array, where: Array, context: Context) -> Tree:
        def summarize(edges: Edges) -> tuple[Array, Array, Array]:
            assert edges.solved is not None
            unsolved = (edges.available & ~edges.solved).any(0)
            return edges.highest(edges.q)[0], edges.visited.any(0), unsolved

        # Its own values, whatever an evaluator mixes into those that selection sees.
        context = context._replace(node_value=lambda tree, nodes: read(tree.value, nodes))
        highest, is_inner, unsolved = with_edges(summarize, tree, context, nodes, where)
        unsolved |= read(tree.unexpanded.action, nodes) != NO_ACTION  # which a full tree hides
        solved = write(tree.statistics[SOLVED], nodes, ~unsolved, where)
        return tree.replace(
            value=write(tree.value, nodes, highest, where & is_inner),
            statistics=tree.statistics | {SOLVED: solved},
        )


class TemporalDifference(Backup):
    """Sarsa(λ) (Vodopivec): targets are λ-returns, G = r + γ·((1 − λ)·V′ + λ·G′).

    V′ is the next state's value before its own update. With λ = 1 this is the mean backup.

    Attributes:
        trace_decay: λ.
        step_size: α, or None for 1 / visits.
        initial_value: V_init, the value of a node before its first update.
        playout_value: V_playout, the value of states outside the tree. None means V_init.
    """

    trace_decay: float = 0.9
    step_size: float | None = None
    initial_value: float = 0.0
    playout_value: float | None = None

    def __post_init__(self) -> None:
        for name in ("discount", "trace_decay", "step_size"):
            require_range(name, getattr(self, name), 0, 1)

    def value_of_new_node(self) -> float:
        return self.initial_value

    def value_outside_tree(self) -> float:
        return self.initial_value if self.playout_value is None else self.playout_value

    def look_ahead(self, value: Any, target: Float[Array, " M"]) -> Float[Array, " M"]:
        return (1 - self.trace_decay) * value + self.trace_decay * target

    def step(self, visits: Float[Array, " M"], arrivals: Float[Array, " M"]) -> Float[Array, " M"]:
        return 1 / visits if self.step_size is None else self.step_size / arrivals


def back_up(
    tree: Tree,
    path: Path,
    leaf_value: Float[Array, " M"],
    backup: Backup,
    context: Context,
    *,
    tracks: str | None,
    sets_estimates: bool = False,
) -> tuple[Tree, Float[Array, " M"]]:
    """Updates every node on the paths, from the deepest level up: the trees, and the paths' scores.

    Updates are sums, so lanes that share a node all count. With `sets_estimates`, a node's first
    return becomes its estimate: it was added on the way to a leaf, and had no evaluation.
    """
    deepest, lanes = path.depth.max(), len(path.depth)

    def update_levels(levels: int, done: Array, carry: tuple[Tree, Array, Array, Array]) -> tuple:
        """Its arrays hold `levels` entries for each lane, the deepest first."""
        tree, score, target, old_value = carry
        level = [deepest - done * levels - up for up in range(levels + 1)]
        rows = [path.at_level(jnp.maximum(x, 0)) for x in level]
        edge, above = _interleaved(rows[:-1]), _interleaved(rows[1:])
        node, parent = trees.canonical_node(tree, edge), trees.canonical_node(tree, above)
        on_path = _interleaved([path.running & (x >= 0) & (x <= path.depth) for x in level[:-1]])
        below_root = on_path & (edge != ROOT)
        counts = on_path & ~_seen_earlier(tree, path, node, level[0])

        reward, discount = read((tree.reward, tree.discount), edge)
        old_value = old_value if levels == 1 else read(tree.value, node)
        terms = (reward, discount, old_value, trees.is_chance(tree, edge), on_path)
        targets = [target]
        for up in range(levels):
            earned, weight, value, is_chance, is_on = (x[up::levels] for x in terms)
            ahead = jnp.where(is_chance, targets[-1], backup.look_ahead(value, targets[-1]))
            targets.append(
                jnp.where(is_on, earned + weight * ahead, targets[-1]).astype(jnp.float32)
            )
        target = _interleaved(targets[:-1])

        visits = write(tree.visits, node, 1, counts, combine="add")
        total = jnp.maximum(read(visits, node), 1).astype(jnp.float32)
        alone = lanes == tree.batch_size
        arrivals = jnp.ones_like(total) if alone else _count_equal(tree, node, counts, levels)
        change = backup.step(total, arrivals) * (target - old_value)
        tree = tree.replace(
            visits=visits, value=write(tree.value, node, change, counts, combine="add")
        )
        if sets_estimates:
            tree = tree.replace(estimate=write(tree.estimate, node, target, counts & (total == 1)))
        tree = backup.revise(returns.record(tree, node, target, counts), node, counts, context)
        if tracks == "returns":
            tree = _widen_bounds(tree, parent, _interleaved(targets[1:]), below_root)
        elif tracks is not None:
            q = reward + discount * read(tree.value, node)
            tree = _widen_bounds(tree, parent, q, below_root)
        score += jnp.where(below_root, reward, 0).reshape(lanes, levels).sum(1)
        # Reading the next level's value after this level's write lets XLA write in place.
        return tree, score, targets[-1], read(tree.value, parent[levels - 1 :: levels])

    def in_strides(levels: int) -> tuple[Tree, Float[Array, " M"]]:
        first_value = read(tree.value, trees.canonical_node(tree, path.at_level(deepest)))
        start = (tree, jnp.zeros_like(leaf_value), leaf_value, first_value)
        strides = deepest + 1 if levels == 1 else deepest // levels + 1
        return count_loop(strides, functools.partial(update_levels, levels), start)[:2]

    # A GPU waits for the host at each stride. Levels can share one if none reads another's update.
    in_turn = tree.canonical is not None or type(backup).revise is not Backup.revise
    return by_platform(in_strides, cpu=1, gpu=1 if in_turn else _GPU_LEVELS, tpu=1)


def _interleaved(levels: list[Array]) -> Array:
    return jnp.stack(levels, axis=1).ravel()


def clear_virtual_loss(tree: Tree, path: Path) -> Tree:
    """Takes a round's simulations out of flight."""

    def clear_level(level: Array, in_flight: Array) -> Array:
        return write(in_flight, path.at_level(level), 0, path.running)

    assert tree.in_flight is not None
    return tree.replace(in_flight=count_loop(path.depth.max() + 1, clear_level, tree.in_flight))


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
