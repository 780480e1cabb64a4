"""Ways to make a node's value of the returns that pass through it."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mcts_jax import environment
from mcts_jax._base.pytree import require_range
from mcts_jax.environment import Environment
from mcts_jax.search.choices import returns
from mcts_jax.search.choices.choice import Choice, declares
from mcts_jax.search.trees.all_nodes import every_edge, of_each_node, returns_along
from mcts_jax.search.trees.edges import Context, Edges, with_edges
from mcts_jax.search.trees.storage import read, write
from mcts_jax.search.trees.tree import NO_ACTION, NO_NODE, Tree

SOLVED = "solved"  # in `Tree.statistics`: all below a node has been searched


class Backup(Choice):
    """A node's value is the mean of its returns. Subclass this to make your own.

    Attributes:
        discount: γ. The best solution is still judged by its plain sum of rewards.
    """

    discount: float = 1.0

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
            visits: [M] the node's visits, this round's included.
            arrivals: [M] lanes that update the same node in this round.

        Returns:
            [M] how far the value moves toward each lane's target.
        """
        return 1 / visits

    @declares("rows")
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

    def revise_path(self, tree: Tree, on_path: Bool[Array, "B N"], context: Context) -> Tree:
        """What `revise` does level by level, for all levels at once.

        A class that writes `revise` and not this is backed up level by level on every platform.

        Args:
            tree: B trees, each with one simulation in flight.
            on_path: [B N] the nodes that it passed through. All have had their update.
            context: what `Edges` are made with.

        Returns:
            The trees.
        """
        return tree

    @declares("rows")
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

    def restrict(self, edges: Edges, scores: Float[Array, "S M"]) -> Float[Array, "S M"]:
        """Keeps a descent from edges that can teach this backup nothing more.

        Args:
            edges: S slots of one node in each of M lanes.
            scores: [S M] what the selection rule gave them.

        Returns:
            [S M] by default, `scores`.
        """
        return scores

    def fitted_to(self, env: Environment) -> "Backup":
        """What a named algorithm has in its place, on a game that it refuses."""
        return self


class MixedBackup(Backup):
    """λ · the highest return + (1 − λ) · the mean (Seify 2020, Eq. 3.8 to 3.10).

    It suits rollouts in a game for one player without chance, where any return can be had again.

    Attributes:
        max_weight: λ.
    """

    max_weight: float = 0.5

    statistics: ClassVar = {returns.HIGHEST: returns.STATISTICS[returns.HIGHEST]}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("max_weight", self.max_weight, 0, 1)

    def check_game(self, env: Environment) -> None:
        environment.require_solutions(env, "a rule that reads the highest return")

    @declares("rows")
    def node_value(self, tree: Tree, nodes: Array, value: Array) -> Array:
        estimate, excess = read((tree.estimate, tree.statistics[returns.HIGHEST]), nodes)
        return value + self.max_weight * (estimate + excess - value)


class MaxBackup(Backup):
    """A node's value is the highest Q among its edges, so trying a poor move costs it nothing.

    It suits a value network, whose overestimates then give way to what lies below them. A subtree
    that has been searched to its ends is not entered again, unless from the root.
    """

    statistics: ClassVar = {SOLVED: jnp.bool}

    def check_game(self, env: Environment) -> None:
        if environment.is_stochastic(env):
            raise ValueError("MaxBackup needs a game without chance")

    def fitted_to(self, env: Environment) -> Backup:
        return Backup(discount=self.discount) if environment.is_stochastic(env) else self

    def restrict(self, edges: Edges, scores: Array) -> Array:
        # At the root, a selection rule may have a schedule to keep.
        return jnp.where(edges.statistics[SOLVED] & ~edges.is_root, -jnp.inf, scores)

    @declares("rows")
    def revise(self, tree: Tree, nodes: Array, where: Array, context: Context) -> Tree:
        def summarize(edges: Edges) -> tuple[Array, ...]:
            return tuple(x[0] for x in _summary(edges))

        highest, is_inner, is_open = with_edges(
            summarize, tree, _by_own_values(context), nodes, where
        )
        is_open |= read(tree.unexpanded.action, nodes) != NO_ACTION  # which a full tree hides
        solved = write(tree.statistics[SOLVED], nodes, ~is_open, where)
        return tree.replace(
            value=write(tree.value, nodes, highest, where & is_inner),
            statistics=tree.statistics | {SOLVED: solved},
        )

    def revise_path(self, tree: Tree, on_path: Array, context: Context) -> Tree:
        """A node is worth the higher of the path's return and the best of its other edges."""
        edges = every_edge(tree, _by_own_values(context))
        is_taken = (edges.child != NO_NODE) & on_path.reshape(1, -1)
        others = edges.replace(available=edges.available & ~is_taken)
        highest, is_inner, is_open = (of_each_node(x, tree) for x in _summary(others))
        is_open |= tree.unexpanded.action != NO_ACTION

        node = jnp.arange(tree.capacity, dtype=jnp.int32)[None]
        leaf, as_leaf = jnp.where(on_path, node, 0).max(1), jnp.where(is_inner, highest, tree.value)
        value = returns_along(tree, on_path, leaf, as_leaf, least=highest)
        deepest_open = jnp.where(on_path & is_open, node, NO_NODE).max(1, keepdims=True)
        solved = jnp.where(on_path, node > deepest_open, tree.statistics[SOLVED])
        return tree.replace(
            value=jnp.where(on_path, value, tree.value),
            statistics=tree.statistics | {SOLVED: solved},
        )


def _summary(edges: Edges) -> tuple[Float[Array, "1 M"], Bool[Array, "1 M"], Bool[Array, "1 M"]]:
    """The highest Q, whether any edge has been visited, and whether any is unsolved."""
    is_unsolved = edges.available & ~edges.statistics[SOLVED]
    is_inner, is_open = (edges.reduce(x, "max") for x in (edges.visited, is_unsolved))
    return edges.highest(edges.q), is_inner, is_open


def _by_own_values(context: Context) -> Context:
    """The backup reads its own values, whatever an evaluator mixes into those of selection."""
    return context._replace(node_value=lambda tree, nodes: read(tree.value, nodes))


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
