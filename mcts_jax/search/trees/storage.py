"""Reads and writes the [B N ...] arrays of B trees, in the way that suits each platform.

A *lane* is one simulation in flight. Lanes are ordered by tree, the same number for each, so an
array of nodes [... M] needs no batch index beside it.

Small trees are *scanned*: all their nodes are compared with the one that is sought. That is more
arithmetic than an index, but XLA fuses it across arrays into few kernels, and a TPU gathers and
scatters numbers one at a time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from mcts_jax._base import platforms
from mcts_jax._base.argmax import along
from mcts_jax._base.arrays import bytes_of, from_stored, is_key, to_stored
from mcts_jax._base.platforms import by_platform, cpu_or_accelerator, may_be_sharded, others_or_tpu
from mcts_jax._base.pytree import PyTree, grouped, repeat, ungrouped
from mcts_jax.search.trees import tiles

T = TypeVar("T")

# How many nodes are scanned at most. A CPU is quicker by index.
SMALL_TREE = 1 << 9  # on a GPU, which scans only to write: it fuses a read by index into its reader
_GPU_NODES = 1 << 19  # of all lanes together, in larger trees: about as long as starting a kernel
TPU_NODES = 1 << 11  # for each lane
# One small tree is read and written by slices, which take fewer kernels than indices do. A loop of
# them may be so small that XLA makes one kernel of it for a CPU. Its arrays may be copied, though.
_MOST_SLICED_NUMBERS, _MOST_SLICES = 1 << 13, 4


class EveryNode(np.ndarray):
    """The numbers of all nodes. `read` and `write` know them without looking."""

    @classmethod
    def of(cls, capacity: int, lanes: int) -> Any:
        """[N M] all nodes in each lane."""
        column = np.arange(capacity, dtype=np.int32)[:, None]
        return np.broadcast_to(column, (capacity, lanes)).view(cls)

    @classmethod
    def as_lanes(cls, trees: int, capacity: int, *, ndim: int = 1) -> Any:
        """[B·N], or [1 B·N]: a lane for each node."""
        nodes = np.tile(np.arange(capacity, dtype=np.int32), (1,) * (ndim - 1) + (trees,)).view(cls)
        nodes.are_lanes = True
        return nodes

    def __array_finalize__(self, source: Any) -> None:
        self.is_whole = not isinstance(source, EveryNode)  # what is computed from it is not
        self.are_lanes = False

    def entries_of(self, field: "Array | Rows") -> Array:
        array = field.whole() if isinstance(field, Rows) else field
        if self.are_lanes:
            return array.reshape(*self.shape, *array.shape[2:])
        return by_lane(array, self.shape[1]).swapaxes(0, 1)


class Rows(PyTree):
    """A [B N ...] array in two forms. A platform uses one, and its compiler drops the other."""

    plain: Array
    tiled: Array  # [B L W], for a TPU: see `tiles`

    @classmethod
    def of(cls, field: Array) -> Self:
        flat = to_stored(field).reshape(*field.shape[:2], -1)
        return cls(plain=field, tiled=tiles.Tiling(flat.shape[2]).tiled(flat))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.plain.shape

    def whole(self) -> Array:
        def untile() -> Array:
            return self._shaped(self._tiling.untiled(self.tiled, self.shape[1]))

        return others_or_tpu(lambda: self.plain, untile)

    def read(self, nodes: Int[Array, "... M"]) -> Array:
        def read_tiled() -> Array:
            return self._shaped(self._tiling.row_in(self._lines_of(nodes), nodes))

        return others_or_tpu(lambda: read(self.plain, nodes), read_tiled)

    def write(self, nodes: Array, value: Array, where: Array, combine: str) -> "Rows":
        return others_or_tpu(
            lambda: self.replace(plain=write(self.plain, nodes, value, where, combine=combine)),
            lambda: self.replace(tiled=self._tiles_with(nodes, value, where, combine)),
        )

    def _tiles_with(self, nodes: Array, value: Array, where: Array, combine: str) -> Array:
        rows = to_stored(jnp.broadcast_to(value, (len(nodes), *self.shape[2:])))
        rows = rows.reshape(len(nodes), -1).astype(self.tiled.dtype)
        lines, is_own = self._tiling.spread(rows, nodes)
        line = self._tiling.line_of(nodes)
        if combine != "set":
            lines = jnp.where(is_own, lines, tiles.neutral(combine, lines.dtype))
        elif self._tiling.sharing > 1:
            writes = (self._lines_of(nodes), lines, is_own & where[:, None], line)
            lines = ungrouped(tiles.merged(*grouped(writes, self.shape[0])))
            # Were that read fused into the write, the whole array would have to be copied.
            lines = lax.optimization_barrier(lines)
        return _scatter(self.tiled, line, lines, where, combine, may_join=False)

    def _lines_of(self, nodes: Int[Array, "... M"]) -> Array:
        return _gather(self.tiled, self._tiling.line_of(nodes), may_join=False)

    @property
    def _row_shape(self) -> tuple[int, ...]:
        return jax.eval_shape(to_stored, self.plain).shape[2:]

    @property
    def _tiling(self) -> tiles.Tiling:
        return tiles.Tiling(math.prod(self._row_shape))

    def _shaped(self, rows: Array) -> Array:
        return from_stored(rows.reshape(*rows.shape[:-1], *self._row_shape), self.plain)


def _each_field(function: Callable[..., Any], fields: T, *values: Any) -> T:
    return jax.tree.map(function, fields, *values, is_leaf=lambda x: isinstance(x, Rows))


def as_rows(fields: T) -> T:
    """Arrays with a row for each node become `Rows`, which only this module can read and write."""
    if platforms.known_platform() in ("cpu", "gpu"):
        return fields
    return jax.tree.map(lambda x: Rows.of(x) if _has_rows(x) else x, fields)


def _has_rows(field: Array) -> bool:
    return field.ndim > 2 and field.size > 0


def as_arrays(fields: T) -> T:
    return _each_field(lambda x: x.whole() if isinstance(x, Rows) else x, fields)


def held_bytes(fields: Any) -> int:
    """What arrays of these shapes take within the loop."""

    def tiled(field: Array) -> Array:
        return Rows.of(field).tiled if _has_rows(field) else field

    if platforms.expected_platform() == "tpu":
        fields = jax.eval_shape(lambda x: jax.tree.map(tiled, x), fields)
    return bytes_of(fields)


def by_lane(values: T, lanes: int) -> T:
    """[M ...] from [B ...]: each tree's value for each of its lanes."""
    return repeat(values, lanes // len(jax.tree.leaves(values)[0]))


def read(fields: T, nodes: Int[Array, "... M"]) -> T:
    """Each lane's entry of every [B N ...] array in `fields`."""
    if isinstance(nodes, EveryNode) and nodes.is_whole:
        return _each_field(nodes.entries_of, fields)
    return _each_field(lambda field: _read_field(field, nodes), fields)


def write(
    fields: T,
    nodes: Int[Array, " M"],
    values: Any,
    where: Bool[Array, " M"],
    *,
    combine: str = "set",
) -> T:
    """Sets, or combines by "add", "min" or "max", the entries of the lanes in `where`."""

    def write_every_node(field: Array, new: Any) -> Array:
        old = field.ravel()
        combined = _COMBINE[combine](old, jnp.asarray(new).astype(field.dtype))
        return jnp.where(where, combined, old).reshape(field.shape)

    if isinstance(nodes, EveryNode) and nodes.are_lanes:
        return jax.tree.map(write_every_node, fields, values)
    return _each_field(lambda x, new: _write_field(x, nodes, new, where, combine), fields, values)


@functools.partial(jax.jit, inline=True)  # so that equal shapes are traced once
def read_cell(field: Any, nodes: Int[Array, " M"], column: Int[Array, " M"]) -> Array:
    """One column of each lane's row of a [B N K] array."""

    def by_cell() -> Array:
        return _read(_cells(field), nodes * field.shape[2] + column)

    return others_or_tpu(by_cell, lambda: _read(read(field, nodes), column))


@functools.partial(jax.jit, inline=True, static_argnames="count")
def read_first(field: Any, nodes: Int[Array, " M"], count: int) -> Array:
    """[M count] the first columns of each lane's row. A CPU then reads no others."""

    def of_whole_rows() -> Array:
        return read(field, nodes)[:, :count]

    def by_cell() -> Array:
        column = jnp.arange(count, dtype=jnp.int32)[:, None]
        return _gather(_cells(field), nodes[None] * field.shape[2] + column, may_join=True).T

    return cpu_or_accelerator(by_cell if count < field.shape[2] else of_whole_rows, of_whole_rows)


@functools.partial(jax.jit, inline=True)
def raise_cell(
    field: Any,
    nodes: Int[Array, " M"],
    column: Int[Array, " M"],
    value: Int[Array, " M"],
    where: Bool[Array, " M"],
) -> Any:
    """Raises one column of each lane's row to `value`. No number in `field` may be negative."""

    def by_cell() -> Any:
        cells = _write(_cells(field), nodes * field.shape[2] + column, value, where, "max")
        plain = cells.reshape(field.shape)
        return field.replace(plain=plain) if isinstance(field, Rows) else plain

    def by_row() -> Any:
        is_column = jnp.arange(field.shape[2], dtype=jnp.int32)[None] == column[:, None]
        return write(field, nodes, jnp.where(is_column, value[:, None], 0), where, combine="max")

    return others_or_tpu(by_cell if field.shape[0] > 1 else by_row, by_row)


def _cells(field: Array | Rows) -> Array:
    return (field.plain if isinstance(field, Rows) else field).reshape(field.shape[0], -1)


def _by_size(
    field: Array, nodes: Array, scan: Callable[[], T], index: Callable[..., T], *, gpu_scans: bool
) -> T:
    can_scan = field.ndim == 2 and nodes.ndim == 1
    return by_platform(
        lambda way: scan() if way == "scan" else index(may_join=way == "joined"),
        cpu="joined",
        gpu="scan" if can_scan and gpu_scans else "joined" if field.ndim == 2 else "by tree",
        tpu="scan" if can_scan and field.shape[1] <= TPU_NODES else "by tree",
    )


@functools.partial(jax.jit, inline=True)
def _read_field(field: Array | Rows, nodes: Int[Array, "... M"]) -> Array:
    if isinstance(field, Rows):
        return field.read(nodes)
    return from_stored(_read(to_stored(field), nodes), field)


@functools.partial(jax.jit, inline=True, static_argnames="combine")
def _write_field(field: Any, nodes: Array, value: Any, where: Array, combine: str) -> Any:
    if isinstance(field, Rows):
        return field.write(nodes, value, where, combine)
    value = to_stored(value) if is_key(field) else jnp.asarray(value).astype(field.dtype)
    return from_stored(_write(to_stored(field), nodes, value, where, combine), field)


def _read(field: Array, nodes: Int[Array, "... M"]) -> Array:
    def scan() -> Array:
        found = jnp.where(_marks(field, nodes), field[:, None], jnp.zeros((), field.dtype))
        return found.sum(2, dtype=field.dtype).ravel()

    return _by_size(field, nodes, scan, functools.partial(_gather, field, nodes), gpu_scans=False)


def _write(field: Array, nodes: Array, value: Array, where: Array, combine: str) -> Array:
    value = jnp.broadcast_to(value, (len(nodes), *field.shape[2:]))

    def scan() -> Array:
        marks = _marks(field, jnp.where(where, nodes, -1))
        new = value.reshape(len(field), -1, 1)
        if new.shape[1] == 1:
            return jnp.where(marks[:, 0], _COMBINE[combine](field, new[:, 0]), field)
        if combine == "set":  # the lanes that share a node all write the same
            return jnp.where(marks.any(1), over_lanes(marks, new, "max"), field)
        return _COMBINE[combine](field, over_lanes(marks, new, combine))

    def over_lanes(marks: Array, new: Array, how: str) -> Array:
        reduced = along(1)(jnp.where(marks, new, tiles.neutral(how, new.dtype)), how)
        return reduced[:, 0].astype(new.dtype)

    if len(nodes) == 1 and field.size <= _MOST_SLICED_NUMBERS:
        old = _slice(field, nodes[0])
        new = jnp.where(where[0], _COMBINE[combine](old, value), old)
        return lax.dynamic_update_slice_in_dim(field, new[None], nodes[0], 1, **_NOT_NEGATIVE)
    index = functools.partial(_scatter, field, nodes, value, where, combine)
    is_small = field.shape[1] <= SMALL_TREE or field.shape[1] * len(nodes) <= _GPU_NODES
    return _by_size(field, nodes, scan, index, gpu_scans=is_small)


_COMBINE: dict[str, Callable[[Array, Array], Array]] = {
    "set": lambda old, new: new,
    "add": jnp.add,
    "min": jnp.minimum,
    "max": jnp.maximum,
}


def _marks(field: Array, nodes: Int[Array, " M"]) -> Bool[Array, "B M/B N"]:
    node = lax.broadcasted_iota(jnp.int32, (1, 1, field.shape[1]), 2)
    return node == nodes.reshape(len(field), -1, 1)


_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_NOT_NEGATIVE: dict[str, Any] = {"allow_negative_indices": False}
_OR_DROPPED: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


def _rows(field: Array, nodes: Array, may_join: bool) -> tuple[Array, Array]:
    """The field as groups of rows, and for each group the lanes' rows, on the last axis but one.

    A group is a tree, so that XLA sees that lanes stay on their tree's device. Where nothing is
    shared out, the trees `may_join` in one group, which saves a CPU an index and a GPU a kernel.
    """
    (batch, capacity), lanes = field.shape[:2], nodes.shape[-1]
    row = (math.prod(field.shape[2:]),) if field.ndim > 2 else ()
    if may_join and not may_be_sharded(field):
        first = jnp.arange(lanes, dtype=jnp.int32) // (lanes // batch) * capacity
        nodes, batch, capacity = nodes + jnp.broadcast_to(first, nodes.shape), 1, batch * capacity
    return field.reshape(batch, capacity, *row), nodes.reshape(*nodes.shape[:-1], batch, -1)


# XLA turns a lone index into a slice, and then copies the whole array to write it. So a single lane
# gets a second, idle one. It also copies a lone tree that is reshaped to be written, if the search
# is under `vmap`. So a lone tree is written in its own shape.


def _slice(field: Array, node: Int[Array, ""]) -> Array:
    return lax.dynamic_index_in_dim(field, node, 1, keepdims=False, **_NOT_NEGATIVE)


def _gather(field: Array, nodes: Int[Array, "... M"], *, may_join: bool) -> Array:
    if len(field) == 1 and field.size <= _MOST_SLICED_NUMBERS and 0 < nodes.size <= _MOST_SLICES:
        entries = jnp.concatenate([_slice(field, node) for node in nodes.ravel()])
        return entries.reshape(*nodes.shape, *field.shape[2:])
    groups, rows = _rows(field, nodes, may_join)
    if len(groups) > 1:
        take = jax.vmap(lambda x, at: x.at[at].get(**_IN_RANGE), (0, -2), rows.ndim - 2)
        return take(groups, rows).reshape(*nodes.shape, *field.shape[2:])
    rows = rows.reshape(nodes.shape)
    rows = jnp.append(rows, 0) if rows.shape == (1,) and field.ndim > 2 else rows
    entries = groups[0].at[rows].get(**_IN_RANGE)[: len(nodes)]
    return entries.reshape(*nodes.shape, *field.shape[2:])


def _scatter(
    field: Array, nodes: Array, value: Array, where: Array, combine: str, *, may_join: bool
) -> Array:
    groups, rows = _rows(field, nodes, may_join)
    rows = jnp.where(where.reshape(rows.shape), rows, groups.shape[1])  # past the end
    value = value.reshape(*rows.shape, *groups.shape[2:])

    def update(group: Array, rows: Array, value: Array) -> Array:
        rows = jnp.append(rows, len(group)) if len(nodes) == 1 else rows
        return getattr(group.at[rows], combine)(value, **_OR_DROPPED)

    if len(groups) < len(field):
        return update(groups[0], rows[0], value[0]).reshape(field.shape)
    return jax.vmap(update)(groups, rows, value).reshape(field.shape)
