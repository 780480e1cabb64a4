"""Positions that a tree reaches twice: they share a node, or the worse move is left out.

To drop duplicates, each node keeps the hash and the total score of its moves' positions. A hash
table points into those, and is made anew for each search. An overwritten entry only lets a
duplicate through.

For transpositions, the nodes of a bucket form a chain, from the youngest to the oldest.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax import environment
from mcts_jax._base.hashing import StateHash, are_identical, state_hash
from mcts_jax._base.pytree import ungrouped, while_loop
from mcts_jax.environment import Environment, States, batched
from mcts_jax.search.moves.successors import Successors
from mcts_jax.search.trees.storage import (
    Rows,
    as_arrays,
    as_rows,
    raise_cell,
    read,
    read_cell,
    write,
)
from mcts_jax.search.trees.tree import NO_ACTION, NO_NODE, ROOT, Tree, states_at

_EARNED, _DEPTH = "earned", "depth"  # of a node
_HASH, _CHECK, _SCORE, _TABLE = "move_hash", "move_check", "move_score", "move_table"
_BUCKETS_A_MOVE = 2
_EMPTY = 0  # the table holds a move's place plus one
# The last two hold a node's number plus one, so that a new tree's zeros mean no node.
_STATE_ID, _YOUNGEST, _OLDER = "state_id", "youngest_in_bucket", "older_in_bucket"
STATISTICS: dict[str, Any] = {_STATE_ID: jnp.uint32, _YOUNGEST: jnp.int32, _OLDER: jnp.int32}


def empty_statistics(tree: Tree) -> dict[str, Array]:
    assert tree.moves is not None
    batch, capacity, width = shape = tree.moves.q.shape
    return {
        _EARNED: jnp.zeros_like(tree.value),
        _DEPTH: jnp.zeros_like(tree.visits),
        _HASH: jnp.zeros(shape, jnp.uint32),
        _CHECK: jnp.zeros(shape, jnp.uint32),
        _SCORE: jnp.zeros(shape, jnp.float32),
        _TABLE: jnp.zeros((batch, capacity, _BUCKETS_A_MOVE * width), jnp.int32),
    }


def _bucket(tree: Tree, hashes: UInt[Array, "*moves"]) -> tuple[Array, Array]:
    """The row and the column in the table."""
    _, rows, columns = tree.statistics[_TABLE].shape
    bucket = (hashes.ravel() % jnp.uint32(rows * columns)).astype(jnp.int32)
    return _row_and_column(bucket, columns)


def _row_and_column(place: Int[Array, " M"], columns: int) -> tuple[Array, Array]:
    return lax.div(place, jnp.int32(columns)), lax.rem(place, jnp.int32(columns))


def note_moves(
    tree: Tree,
    nodes: Int[Array, " M"],
    earned: Float[Array, " M"],
    depth: Int[Array, " M"],
    moves: Successors,
    where: Bool[Array, " M"],
) -> Tree:
    """`earned` is the score on reaching `nodes`."""
    new = {_EARNED: earned, _DEPTH: depth, _SCORE: earned[:, None] + moves.reward}
    new |= {_HASH: moves.state_hash.address, _CHECK: moves.state_hash.check}
    old = {name: tree.statistics[name] for name in new}
    return tree.replace(statistics=tree.statistics | write(old, nodes, new, where))


def start_search(tree: Tree, root_moves: Successors) -> Tree:
    """Makes the table of the moves in `tree`, whose roots have just been evaluated."""
    assert tree.moves is not None
    root, everywhere = jnp.full(tree.batch_size, ROOT, jnp.int32), tree.size > 0
    earned, depth = (tree.statistics[name][:, ROOT] for name in (_EARNED, _DEPTH))
    tree = note_moves(tree, root, earned, depth, root_moves, everywhere)
    assert tree.moves is not None
    in_use = jnp.arange(tree.capacity, dtype=jnp.int32)[None] < tree.size[:, None]
    is_move = (as_arrays(tree.moves.action) != NO_ACTION) & in_use[..., None]
    place = jnp.tile(jnp.arange(is_move[0].size, dtype=jnp.int32), tree.batch_size)
    old = tree.statistics[_TABLE]
    row, column = _bucket(tree, as_arrays(tree.statistics[_HASH]))
    # Cell by cell on a TPU too, where a whole row for each of so many moves would take gigabytes.
    cells = jnp.full((tree.batch_size, old.shape[1] * old.shape[2]), _EMPTY, jnp.int32)
    cells = write(cells, row * old.shape[2] + column, place + 1, is_move.ravel(), combine="max")
    table = cells.reshape(old.shape)
    return _with_table(tree, as_rows(table) if isinstance(old, Rows) else table)


def _with_table(tree: Tree, table: Int[Array, "B N H"]) -> Tree:
    return tree.replace(statistics=tree.statistics | {_TABLE: table})


def drop(
    tree: Tree,
    nodes: Int[Array, " M"],
    reward: Float[Array, " M"],
    moves: Successors,
    is_new: Bool[Array, " M"],
) -> tuple[Tree, Successors]:
    """The moves of the leaves at `nodes` that are no duplicates. `reward` is that of their edges.

    A leaf that has only duplicates keeps its best, at the Q of its worst less their range.
    """
    lanes, width = moves.q.shape
    parent = jnp.maximum(read(tree.parent, nodes), ROOT)
    earned = read(tree.statistics[_EARNED], parent) + reward
    depth = read(tree.statistics[_DEPTH], parent) + 1
    tree = note_moves(tree, nodes, earned, depth, moves, is_new)

    hashes, checks, scores, table = (tree.statistics[x] for x in (_HASH, _CHECK, _SCORE, _TABLE))
    own_hash, own_score = ungrouped((moves.state_hash, earned[:, None] + moves.reward))
    own_place = (nodes[:, None] * width + jnp.arange(width, dtype=jnp.int32)[None]).ravel()
    bucket = _bucket(tree, own_hash.address)

    def is_duplicate(table: Int[Array, "B N H"]) -> Bool[Array, " M*K"]:
        entry = read_cell(table, *bucket)
        place = jnp.maximum(entry - 1, 0)
        cell = _row_and_column(place, width)
        is_same = own_hash.equals(StateHash(read_cell(hashes, *cell), read_cell(checks, *cell)))
        is_same &= (entry != _EMPTY) & (place != own_place)
        # A position that is reached later has fewer moves left before the horizon.
        is_as_early = read(tree.statistics[_DEPTH], cell[0]) <= jnp.repeat(depth, width)
        return is_same & is_as_early & (read_cell(scores, *cell) >= own_score)

    is_move = moves.action != NO_ACTION
    novel = (is_move & is_new[:, None]).ravel() & ~is_duplicate(table)
    # A GPU would fuse that read into this write, and so have to copy the table.
    table = raise_cell(table, *bucket, own_place + 1, lax.optimization_barrier(novel))
    # Of the leaves of one round that share a move, the youngest keeps it.
    wanted = is_move & ~is_duplicate(table).reshape(lanes, width)

    is_dead_end = ~wanted.any(1, keepdims=True)
    highest = moves.q.max(1, keepdims=True)
    lowest = jnp.where(is_move, moves.q, highest).min(1, keepdims=True)
    first_best = jnp.arange(width)[None] == moves.q.argmax(1, keepdims=True)
    last_resort = is_dead_end & is_move & first_best
    moves = moves._replace(q=jnp.where(last_resort, 2 * lowest - highest, moves.q))
    return _with_table(tree, table), moves.only(wanted | last_resort)


def link(
    env: Environment,
    tree: Tree,
    nodes: Int[Array, " B"],
    states: States,
    steps_left: Int[Array, " B"],
    is_new: Bool[Array, " B"],
) -> Tree:
    """Points each new node to the first that holds its state, or else enters it in the table."""
    ids, youngest, older = (tree.statistics[name] for name in (_STATE_ID, _YOUNGEST, _OLDER))
    sought = batched.identities(env, states)
    # What a state is worth depends on the moves left, unless its game says otherwise.
    has_own_ids = environment.optional(env).state_id is not None
    own_id = state_hash((sought, steps_left > 0 if has_own_ids else steps_left)).address
    bucket = (own_id % jnp.uint32(tree.capacity)).astype(jnp.int32)

    def is_another(node: Int[Array, " B"]) -> Bool[Array, " B"]:
        return (node != NO_NODE) & (read(ids, jnp.maximum(node, ROOT)) != own_id)

    def follow_chain(node: Int[Array, " B"]) -> Int[Array, " B"]:
        following = jnp.minimum(read(older, jnp.maximum(node, ROOT)), node) - 1
        return jnp.where(is_another(node), following, node)

    head = read(youngest, bucket)
    found = while_loop(lambda node: is_another(node).any(), follow_chain, head - 1, like=own_id)
    held = batched.identities(env, states_at(tree, jnp.maximum(found, ROOT)))
    is_known = (found != NO_NODE) & (found <= nodes) & are_identical(held, sought)

    is_entered = is_new & ~is_known
    older = write(older, nodes, head, is_entered)
    is_entered &= read(older, nodes) >= 0  # always so, but it orders the writes after the reads
    table = {
        _STATE_ID: write(ids, nodes, own_id, is_entered),
        _YOUNGEST: write(youngest, bucket, nodes + 1, is_entered),
        _OLDER: older,
    }
    canonical = write(tree.canonical, nodes, found, is_new & is_known)
    return tree.replace(canonical=canonical, statistics=tree.statistics | table)
