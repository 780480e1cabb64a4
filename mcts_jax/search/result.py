"""What a search returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mcts_jax._base.argmax import argmax, only_among
from mcts_jax._base.meshes import on_any_mesh
from mcts_jax._base.noise import Stream
from mcts_jax._base.pytree import PyTree, any_lane, repeat, require_range, take, while_loop
from mcts_jax.environment import Environment, optional
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.engine.loop import LOOP_STATISTICS, Search
from mcts_jax.search.moves.solution import Solution, best_of_each
from mcts_jax.search.per_root import for_lanes
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.edges import Edges, root_edges_by_action
from mcts_jax.search.trees.storage import as_arrays, read
from mcts_jax.search.trees.tree import NO_ACTION, NO_NODE, ROOT, Tree, all_priors


class RootMoves(NamedTuple):
    """The K legal moves of one root, the most visited first. Printing it gives a table.

    Attributes:
        action: [K] each move.
        visits: [K] simulations through it.
        prior: [K] its prior, with any noise that the search added.
        q: [K] its reward and the value after it, or for an unvisited move the root's estimate.
        policy: [K] its share in the search's policy.
        names: [K] each move as the game describes it.
    """

    action: Int[np.ndarray, " K"]
    visits: Int[np.ndarray, " K"]
    prior: Float[np.ndarray, " K"]
    q: Float[np.ndarray, " K"]
    policy: Float[np.ndarray, " K"]
    names: list[str]

    def __repr__(self) -> str:
        width = max(map(len, ["move", *self.names]))
        lines = [f"{'move':<{width}} {'visits':>8} {'prior':>7} {'Q':>11} {'policy':>7}"]
        for _, visits, prior, q, policy, name in zip(*self, strict=True):
            lines.append(f"{name:<{width}} {visits:>8,} {prior:>7.3f} {q:>11.5g} {policy:>7.3f}")
        return "\n".join(lines)


def table_of_root(
    visits: Int[Array, " A"],
    priors: Float[Array, " A"],
    q: Float[Array, " A"],
    policy: Float[Array, " A"],
    describe: Callable[[int], Any],
) -> RootMoves:
    """`priors` are negative for illegal actions."""
    columns = [np.asarray(column) for column in (visits, priors, q, policy)]
    legal = np.flatnonzero(columns[1] >= 0)
    order = legal[np.lexsort((-columns[3][legal], -columns[0][legal]))]
    names = [str(describe(action)) for action in order.tolist()]
    return RootMoves._make([order, *(column[order] for column in columns), names])


@on_any_mesh("tree")
def depths(tree: Tree) -> Int[Array, "B N"]:
    """By pointer doubling: each round doubles the stretch of a node's path that is counted."""
    node = jnp.arange(tree.capacity, dtype=jnp.int32)[None]
    is_in_use = node < tree.size[:, None]
    is_outcome = trees.is_chance(tree, jnp.maximum(tree.parent, ROOT).T).T
    moves = (is_in_use & (node != ROOT) & ~is_outcome).astype(jnp.int32)
    ancestor = jnp.maximum(tree.parent, ROOT)
    for _ in range((tree.capacity - 1).bit_length()):
        moves += jnp.take_along_axis(moves, ancestor, axis=1)
        ancestor = jnp.take_along_axis(ancestor, ancestor, axis=1)
    return jnp.where(is_in_use, moves, -1)


@on_any_mesh("first")
def main_line(tree: Tree, first: Int[Array, " B"], max_moves: int) -> Int[Array, "B max_moves"]:
    """`first`, and then the most visited child of each node. Of equals, that of the highest Q."""

    def most_visited_child(node: Int[Array, " B"]) -> Int[Array, " B"]:
        at = trees.canonical_node(tree, jnp.maximum(node, ROOT))
        children = read(tree.children, at).T
        visits, value = read((tree.visits, tree.value), trees.canonical_node(tree, children))
        visits = jnp.where(children != ROOT, visits, 0)
        reward, discount = read((tree.reward, tree.discount), children)
        q = jnp.where(visits == visits.max(0, keepdims=True), reward + discount * value, -jnp.inf)
        best = jnp.take_along_axis(children, q.argmax(0)[None], axis=0)[0]
        return jnp.where((node != NO_NODE) & (visits.max(0) > 0), best, NO_NODE)

    def follow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, node, line = carry
        if trees.IS_CHANCE in tree.statistics:
            node = most_visited_child(node)
        node = most_visited_child(node)
        action = jnp.where(node == NO_NODE, NO_ACTION, read(tree.action, jnp.maximum(node, ROOT)))
        return step + 1, node, line.at[:, step].set(action)

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < max_moves) & any_lane(carry[1] != NO_NODE)

    children = trees.child_by_action(tree, jnp.full_like(first, ROOT))
    node = jnp.where(first == NO_ACTION, NO_NODE, read(children, jnp.maximum(first, 0)))
    line = jnp.full((len(first), max_moves), NO_ACTION, jnp.int32).at[:, 0].set(first)
    return while_loop(goes_on, follow, (jnp.int32(1), node, line))[2]


class SearchResult(PyTree):
    """One search from each of B roots, in a game of A actions.

    A finished game has NO_ACTION, and zeros elsewhere.

    Attributes:
        action: [B] the move to play.
        policy: [B A] the target to train on: visit shares, or Gumbel's improved policy. Train
            on it by `training.policy_loss`, since several actions may name one move.
        value: [B] the rewards still to come, for the player to move. Here and in `q_values`, a
            game that fails counts as −10¹⁵ or less.
        visits: [B A] the visits of the root's actions.
        q_values: [B A] the root's first estimate for unvisited actions, and 0 for illegal ones.
        simulations: [B] how many this search ran.
        solution: the best whole game seen from each root that is no failure; None for two players
            or chance.
        tree: the B trees.
    """

    action: Int[Array, " B"]
    policy: Float[Array, "B A"]
    value: Float[Array, " B"]
    visits: Int[Array, "B A"]
    q_values: Float[Array, "B A"]
    simulations: Int[Array, " B"]
    solution: Solution | None
    tree: Tree

    def principal_variation(self, max_moves: int = 32) -> Int[Array, "B max_moves"]:
        """The line that the search expects: `action`, and then the most visited moves below it.

        After a move of chance it follows the most visited outcome. If a root has several trees, it
        follows the first.

        Args:
            max_moves: where the line is cut.

        Returns:
            [B max_moves] the actions, and NO_ACTION where the tree ends.
        """
        require_range("max_moves", max_moves, 1)
        first = repeat(self.action, self.trees_a_root)
        return main_line(self.tree, first, max_moves)[:: self.trees_a_root]

    def depths(self) -> Int[Array, "B N"]:
        """How deep the search went.

        Returns:
            [B N] the moves from its root to each node of `tree`, and −1 for the unused nodes.
        """
        return depths(self.tree)

    def root_moves(self, index: int = 0, env: Environment | None = None) -> RootMoves:
        """A table of one root's moves. It is made on the host, and so not under `jit`.

        Args:
            index: which of the B roots.
            env: the game, whose `describe_action` then names the moves.

        Returns:
            Its legal moves, the most visited first.
        """
        index = range(len(self.action))[index]
        priors = all_priors(self.tree, jnp.full(self.tree.batch_size, ROOT, jnp.int32))
        visits, q, policy = take((self.visits, self.q_values, self.policy), index)
        describe = int if env is None else optional(env).describe_action
        return table_of_root(visits, priors[index * self.trees_a_root], q, policy, describe)

    @property
    def best_q(self) -> Float[Array, " B"]:
        """[B] the highest Q of the visited moves, or −∞ if there is none."""
        return jnp.where(self.visits > 0, self.q_values, -jnp.inf).max(-1)

    @property
    def trees_a_root(self) -> int:
        return self.tree.batch_size // len(self.action)


def conclude(
    search: Search,
    algorithm: Algorithm,
    solution: Solution | None = None,
    known: Solution | None = None,
) -> SearchResult:
    """`solution` is the best that each tree has seen, and `known` what each root had before."""
    edges = root_edges_by_action(search.tree, search.context)
    num_trees = algorithm.parallelism.trees
    if num_trees > 1:
        edges = _pool(edges, num_trees)
        algorithm = for_lanes(algorithm, search.tree.batch_size, edges.visits.shape[1])
        solution = solution and best_of_each(solution, solution.score, num_trees)
    if solution is not None and known is not None:
        solution = known.or_better(solution)
    policy, preference = algorithm.selection.conclude(edges, algorithm.normalization(edges))

    if algorithm.commit == "value" or algorithm.parallelism.divides_root:
        by_value = jnp.where(edges.visited, edges.q, -jnp.inf)
        preference = jnp.where(edges.visited.any(0, keepdims=True), by_value, preference)
    seed = algorithm._tie_seed(search.context.seed, Stream.EDGE_TIES)
    action = argmax(only_among(edges.available, preference), 0, seed)
    if algorithm.commit == "solution" and solution is not None:
        action = jnp.where(solution.found, solution.actions[:, 0], action)
    started = search.rounds * algorithm.parallelism.leaves
    simulations = jnp.minimum(started, edges.num_simulations * num_trees)
    statistics = {x: y for x, y in search.tree.statistics.items() if x not in LOOP_STATISTICS}
    return SearchResult(
        action=jnp.where(edges.available.any(0), action, NO_ACTION),
        policy=jnp.where(edges.available, policy, 0).T.astype(jnp.float32),
        value=edges.node_value[0].astype(jnp.float32),
        visits=edges.visits.T.astype(jnp.int32),
        q_values=jnp.where(edges.available, edges.q, 0).T.astype(jnp.float32),
        simulations=jnp.where(edges.num_legal[0] > 0, simulations, 0).astype(jnp.int32),
        solution=solution,
        tree=as_arrays(search.tree.replace(statistics=statistics)),
    )


def _pool(edges: Edges, num_trees: int) -> Edges:
    """The root edges of neighbouring trees, as if one tree had made all their visits."""

    def by_root(field: Array) -> Array:
        return field.reshape(*field.shape[:-1], -1, num_trees)

    visits = by_root(edges.visits).sum(-1)
    mean_q = by_root(edges.q * edges.visits).sum(-1) / jnp.maximum(visits, 1)
    first = jax.tree.map(lambda field: by_root(field)[..., 0] if field.ndim else field, edges)
    return first.replace(
        available=by_root(edges.available).any(-1),
        visits=visits,
        new_visits=by_root(edges.new_visits).sum(-1),
        q=jnp.where(visits > 0, mean_q, by_root(edges.estimate).mean(-1)),
        node_value=by_root(edges.node_value).mean(-1),
    )
