"""Leaves out the moves that lead where the tree already goes, as early and with as high a score.

Each node keeps the hash and the total score of its moves' positions. A hash table points into
those, and is made anew for each search. An overwritten entry only lets a duplicate through.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from mcts_jax._base.hashing import StateHash
from mcts_jax._base.pytree import ungrouped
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
from mcts_jax.search.trees.tree import NO_ACTION, ROOT, Tree

_EARNED, _DEPTH = "earned", "depth"  # of a node
_HASH, _CHECK, _SCORE, _TABLE = "move_hash", "move_check", "move_score", "move_table"
_BUCKETS_A_MOVE = 2
_EMPTY = 0  # the table holds a move's place plus one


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
