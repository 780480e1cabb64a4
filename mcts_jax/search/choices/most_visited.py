"""Finds the node that MPV-MCTS's large network evaluates next: the most visited that it lacks.

No node has more visits than its parent, and parents come first. So the first node of highest
priority is always a child of one that the large network has seen.

To scan a large tree at every turn would take time that grows with the square of its size. Its nodes
are therefore divided into blocks, each of which keeps its highest priority.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from mcts_jax._base.pytree import ceil_div, count_loop, most_of_any_lane, update_if
from mcts_jax.search.trees import tree as trees
from mcts_jax.search.trees.path import Path
from mcts_jax.search.trees.storage import EveryNode, read, write
from mcts_jax.search.trees.tree import NO_ACTION, Tree

_HIGHEST = "highest_priority_in_block"  # entry i is that of block i
STATISTICS: dict[str, Any] = {_HIGHEST: jnp.float32}
_MOST_SCANNED = 1024  # nodes


def next_node(tree: Tree) -> tuple[Int[Array, " B"], Bool[Array, " B"]]:
    """The node of each tree, and where there is one."""
    if tree.capacity <= _MOST_SCANNED:
        first = jnp.int32(0)
        priority = _priority(tree, EveryNode.of(tree.capacity, tree.batch_size))
    else:
        size, blocks = _blocks(tree)
        block = tree.statistics[_HIGHEST][:, :blocks].argmax(1).astype(jnp.int32)
        first, priority = block * size, _priorities_in(tree, block)
    return first + priority.argmax(0).astype(jnp.int32), priority.max(0) > 0


def after_round(tree: Tree, path: Path | None, *, is_first: Bool[Array, ""]) -> Tree:
    """Takes in the visits along `path`, which can only raise priorities."""
    if tree.capacity <= _MOST_SCANNED:
        return tree
    size, blocks = _blocks(tree)

    def from_every_node() -> Float[Array, "B blocks"]:
        priority = _priority(tree, EveryNode.of(tree.capacity, tree.batch_size))
        priority = jnp.pad(priority, ((0, size * blocks - tree.capacity), (0, 0)))
        return priority.reshape(blocks, size, -1).max(1).T

    def from_level(level: Array, highest: Array) -> Array:
        assert path is not None
        nodes = path.at_level(level)
        return write(highest, nodes // size, _priority(tree, nodes), path.running, combine="max")

    highest = tree.statistics[_HIGHEST]
    is_due = is_first | (path is None)
    # XLA would hoist the scan out of `update_if`, and so run it every time.
    scanned = lax.cond(is_due, from_every_node, lambda: jnp.zeros_like(highest[:, :blocks]))
    highest = update_if(is_due, lambda old: old.at[:, :blocks].set(scanned), highest)
    if path is not None:
        highest = count_loop(most_of_any_lane(path.depth) + 1, from_level, highest)
    return tree.replace(statistics=tree.statistics | {_HIGHEST: highest})


def after_turn(tree: Tree, nodes: Int[Array, " B"]) -> Tree:
    """Takes in that the large network has evaluated `nodes`."""
    if tree.capacity <= _MOST_SCANNED:
        return tree
    block = nodes // _blocks(tree)[0]
    highest = _priorities_in(tree, block).max(0)
    highest = write(tree.statistics[_HIGHEST], block, highest, block >= 0)
    return tree.replace(statistics=tree.statistics | {_HIGHEST: highest})


def _blocks(tree: Tree) -> tuple[int, int]:
    """Their size and their number. A node costs more to read than a block's priority does."""
    size = math.isqrt(tree.capacity // 8)
    return size, ceil_div(tree.capacity, size)


def _priorities_in(tree: Tree, block: Int[Array, " B"]) -> Float[Array, "size B"]:
    size = _blocks(tree)[0]
    nodes = block[None] * size + jnp.arange(size, dtype=jnp.int32)[:, None]
    return _priority(tree, jnp.minimum(nodes, tree.capacity - 1))


def _priority(tree: Tree, nodes: Int[Array, "... M"]) -> Float[Array, "... M"]:
    visits, large_visits = read((tree.visits, tree.statistics["large_visits"]), nodes)
    children, untried = read((tree.num_children, tree.unexpanded.action), nodes)
    # The end of a game is visited again and again, by both networks.
    is_due = (large_visits == 0) | (children == 0) & (untried == NO_ACTION)
    is_due &= ~trees.is_chance(tree, nodes)  # which have no state
    return jnp.where(is_due, visits / (large_visits + 1), 0).astype(jnp.float32)
