"""What a finished search has to show: its depths, its main line, and its first moves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mcts_jax._base.mapped import any_lane
from mcts_jax._base.meshes import on_any_mesh
from mcts_jax._base.pytree import while_loop
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.storage import read
from mcts_jax.search.trees.tree import NO_ACTION, NO_NODE, ROOT, Tree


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
