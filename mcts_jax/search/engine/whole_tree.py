"""A simulation with no inner loop, for small trees on an accelerator.

Every node chooses its child at once. The path is then the nodes whose ancestors were all chosen,
and one pass backs them all up. That is far more arithmetic than a walk, but it takes a few kernels
at any depth, and the device never waits for the host to test a loop.
"""

import functools
import operator
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax._base import platforms
from mcts_jax._base.pytree import ceil_div, count_loop, grouped
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.search.choices.backup import Backup
from mcts_jax.search.engine import backward, descent
from mcts_jax.search.engine.simulator import Simulator
from mcts_jax.search.per_root import for_lanes
from mcts_jax.search.trees.all_nodes import (
    every_edge,
    of_each_node,
    returns_along,
    takes_every_edge,
)
from mcts_jax.search.trees.edges import Context, root_edges_by_action
from mcts_jax.search.trees.means import bounded
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import SMALL_TREE, EveryNode, read
from mcts_jax.search.trees.tree import ROOT, Tree

_MOST_PAIRS = (
    1 << 27
)  # of nodes of one tree, in all trees together. Each is compared some ten times

Ancestors: TypeAlias = list[UInt[Array, "B N"]]
"""Each node's set of itself and the nodes above it, with a bit for each and 32 to a word."""


def ways(
    simulator: Simulator, algorithm: Algorithm, tree: Tree, context: Context
) -> dict[str, bool]:
    """For each platform, whether it takes the whole tree at once. Otherwise it walks."""
    parallelism = algorithm.parallelism
    is_small = tree.capacity <= SMALL_TREE and tree.batch_size * tree.capacity**2 <= _MOST_PAIRS
    adds_one_node = parallelism.leaves == parallelism.trees and not (
        algorithm.expands_in_descent or simulator.has_chance_nodes
    )
    score = functools.partial(descent.score, algorithm=algorithm)
    at_once = (
        platforms.known_platform() != "cpu"
        and is_small
        and adds_one_node
        and _needs_no_levels(type(algorithm.backup))
        and takes_every_edge(score, root_edges_by_action(tree, context))
    )
    return {"cpu": False, "gpu": at_once, "tpu": at_once}


def _needs_no_levels(backup: type[Backup]) -> bool:
    reviser = next(vars(x) for x in backup.__mro__ if {"revise", "revise_path"} & vars(x).keys())
    return backup.look_ahead is Backup.look_ahead and "revise_path" in reviser


def ancestors_in(tree: Tree) -> Ancestors:
    """By pointer doubling: after round i, a node's set has its nearest 2^i members."""

    def look_further(_: Array, carry: tuple[Ancestors, Array]) -> tuple[Ancestors, Array]:
        ancestors, above = carry
        further, above = grouped(read(carry, above.ravel()), tree.batch_size)
        return jax.tree.map(jnp.bitwise_or, ancestors, further), above

    start = (_own_bits(tree), jnp.maximum(tree.parent, ROOT))
    return count_loop(tree.capacity.bit_length(), look_further, start)[0]


def descend(
    algorithm: Algorithm, tree: Tree, path: Path, ancestors: Ancestors, context: Context
) -> tuple[Tree, Path, Ancestors]:
    """Takes the running lanes of a `path` from the roots, each to a new node if it can."""
    node, depth = _numbers(tree), _depth(ancestors)
    of_nodes = for_lanes(algorithm, tree.batch_size, tree.visits.size)
    choice = of_each_node(descent.choose(every_edge(tree, context), tree, of_nodes, context), tree)
    may_choose = path.running[:, None] & ((node == ROOT) | (depth < context.max_depth[:, None]))
    choice = jnp.where(may_choose, choice, ROOT)

    of_parent = read(choice, jnp.maximum(tree.parent, ROOT).ravel()).reshape(choice.shape)
    passed_over = _as_set((node != ROOT) & (of_parent != node), tree)
    is_reached = ~_overlap(ancestors, passed_over)
    last = jnp.where(is_reached, node, ROOT).max(1)  # a child is younger than its parent

    expanding = read(choice, last) == descent.EXPAND
    tree, new, added = descent.add_children(tree, last, expanding, algorithm, context)
    is_new = added[:, None] & (node == new[:, None])
    ancestors = [
        jnp.where(is_new, reached[:, None] | own, old)
        for old, reached, own in zip(
            ancestors, _as_set(is_reached, tree), _own_bits(tree), strict=True
        )
    ]
    return tree, _path_to(jnp.where(added, new, last), tree, path, ancestors), ancestors


def back_up(
    algorithm: Algorithm,
    tree: Tree,
    path: Path,
    ancestors: Ancestors,
    leaf_value: Float[Array, " B"],
    context: Context,
) -> tuple[Tree, Float[Array, " B"]]:
    """Updates every node on the paths: the trees, and the paths' scores."""
    on_path = _overlap(_own_bits(tree), read(ancestors, path.leaf)) & path.running[:, None]
    below_root = on_path & (_numbers(tree) != ROOT)
    target = returns_along(tree, on_path, path.leaf, leaf_value[:, None])

    every = EveryNode.as_lanes(tree.batch_size, tree.capacity)
    alone = jnp.ones(len(every), jnp.float32)
    returns = backward.Returns(every, target.ravel(), tree.value.ravel(), on_path.ravel(), alone)
    backup = for_lanes(algorithm.backup, tree.batch_size, len(every))
    tree = backward.take_in(tree, returns, backup, context)
    tree = algorithm.backup.revise_path(tree, on_path, context)
    if (tracks := algorithm.normalization.tracks) is not None:
        q = bounded(tree.reward + tree.discount * (target if tracks == "returns" else tree.value))
        parent = jnp.maximum(tree.parent, ROOT)
        tree = backward.widen_bounds(tree, parent.ravel(), q.ravel(), below_root.ravel())
    return tree, jnp.where(below_root, tree.reward, 0).sum(1)


def _path_to(leaf: Int[Array, " B"], tree: Tree, path: Path, ancestors: Ancestors) -> Path:
    on_path = _overlap(_own_bits(tree), read(ancestors, leaf))
    level = jnp.arange(len(path.nodes), dtype=jnp.int32)[:, None, None]
    is_at_level = jnp.where(on_path, _depth(ancestors), -1)[None] == level
    nodes = jnp.where(is_at_level, _numbers(tree)[None], ROOT).max(2)
    return path._replace(nodes=nodes, depth=_depth(read(ancestors, leaf)), leaf=leaf)


def _numbers(tree: Tree) -> Int[Array, "B N"]:
    return lax.broadcasted_iota(jnp.int32, tree.visits.shape, 1)


def _own_bits(tree: Tree) -> Ancestors:
    """For each node, the set that has only itself."""
    node = _numbers(tree).astype(jnp.uint32)
    words = range(ceil_div(tree.capacity, 32))
    return [jnp.where(node >> 5 == word, 1 << (node & 31), 0) for word in words]


def _as_set(is_member: Bool[Array, "B N"], tree: Tree) -> list[UInt[Array, " B"]]:
    return [jnp.where(is_member, bit, 0).sum(1, dtype=jnp.uint32) for bit in _own_bits(tree)]


def _overlap(of_nodes: Ancestors, of_trees: list[UInt[Array, " B"]]) -> Bool[Array, "B N"]:
    shared = (x & y[:, None] for x, y in zip(of_nodes, of_trees, strict=True))
    return functools.reduce(operator.or_, shared) != 0


def _depth(ancestors: list[UInt[Array, "*nodes"]]) -> Int[Array, "*nodes"]:
    return sum((lax.population_count(x).astype(jnp.int32) for x in ancestors), jnp.int32(-1))
