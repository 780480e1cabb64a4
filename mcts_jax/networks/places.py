"""Reads any observation as cells, rows or a vector, and lets each place see the others."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

_DIRECTIONS = 4  # so few actions beside a grid, as in 2048, are not its rows
KINDS = 5  # the first planes of a board, which usually say what each cell holds
_FEW_CELLS = 4  # are added to a kind's count, so that its pool also tells how rare it is
_HEADS = 4


class Layout(NamedTuple):
    """An observation is a set of *places*, each with its features, and further overall features."""

    axes: int  # that number the places: 2 for cells, 1 for rows, and 0 for a vector's one place
    is_local: tuple[bool, ...]  # for each array of the observation, whether it describes places

    @classmethod
    def of(cls, observation: Any, num_actions: int) -> Self:
        """`observation` has the shapes and types of one."""
        arrays = jax.tree.leaves(observation)
        if boards := [x.shape[:2] for x in arrays if _is_board(x, num_actions)]:
            return cls(2, tuple(x.shape[:2] == boards[0] for x in arrays))
        by_action = tuple(x.shape[:1] == (num_actions,) for x in arrays)
        numbers = sum(x.size for x, is_local in zip(arrays, by_action, strict=True) if is_local)
        if numbers > num_actions and (len(arrays) == 1 or numbers > 2 * num_actions):
            return cls(1, by_action)
        return cls(0, (True,) * len(arrays))

    def split(self, observations: Any) -> tuple[Float[Array, "M *places F"], Float[Array, "M G"]]:
        """The features of the places, and the overall ones."""
        local, overall = list[Array](), list[Array]()
        for array, is_local in zip(jax.tree.leaves(observations), self.is_local, strict=True):
            kept = 1 + self.axes * is_local
            array = array.reshape(*array.shape[:kept], math.prod(array.shape[kept:]))
            (local if is_local else overall).append(array.astype(jnp.float32))
        nothing = jnp.zeros((len(local[0]), 0), jnp.float32)
        return jnp.concatenate(local, -1), jnp.concatenate([nothing, *overall], -1)


def _is_board(array: Any, num_actions: int) -> bool:
    if array.ndim != 2:
        return array.ndim > 2
    has_cell_actions = array.size == num_actions
    is_table = array.shape[0] == num_actions > _DIRECTIONS
    return has_cell_actions or not (is_table or jnp.issubdtype(array.dtype, jnp.floating))


def shifted(array: Array, by: int, axis: int) -> Array:
    """Zeros come in at the edge."""
    margins = [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(array.ndim)]
    return jax.lax.pad(array, jnp.zeros((), array.dtype), margins)


def by_kind(
    hidden: Float[Array, "M W H C"], kinds: Float[Array, "M W H K"]
) -> Float[Array, "M K C"]:
    """About the mean over the cells of each kind."""
    counts = kinds.sum((1, 2)) + _FEW_CELLS
    return jnp.einsum("mwhk,mwhc->mkc", kinds, hidden) / counts[..., None]


class BoardContext(nnx.Module):
    """A cell sees its neighbours, its own and the adjacent lines, its kind, and the whole board."""

    def __init__(self, channels: int, dtype: Any, rngs: nnx.Rngs) -> None:
        def linear(inputs: int) -> nnx.Linear:
            return nnx.Linear(inputs, channels, use_bias=False, dtype=dtype, rngs=rngs)

        self.near, self.lines = linear(channels), linear(3 * channels)
        self.kind, self.board = linear(channels), linear(channels)

    def __call__(
        self, hidden: Float[Array, "M W H C"], kinds: Float[Array, "M W H K"]
    ) -> Float[Array, "M W H C"]:
        near = self.near(_from_neighbours(hidden))
        line = hidden.mean(2)
        lines = self.lines(jnp.concatenate([line, shifted(line, 1, 1), shifted(line, -1, 1)], -1))
        lines += self.board(line.mean(1, keepdims=True))
        kind = jnp.einsum("mwhk,mkc->mwhc", kinds, self.kind(by_kind(hidden, kinds)))
        return near + lines[:, :, None] + kind


def _from_neighbours(hidden: Float[Array, "M W H C"]) -> Float[Array, "M W H C"]:
    """A quarter of the channels comes from each neighbour, at a ninth of a convolution's cost."""
    moves = ((1, 1), (-1, 1), (1, 2), (-1, 2))
    quarters = jnp.array_split(hidden, 4, axis=-1)
    return jnp.concatenate([shifted(x, *move) for x, move in zip(quarters, moves, strict=True)], -1)


class RowPools(nnx.Module):
    """A few weighted means of the rows. One can learn to single out a row, such as where we are."""

    def __init__(self, channels: int, dtype: Any, rngs: nnx.Rngs) -> None:
        self.weights = nnx.Linear(channels, _HEADS, use_bias=False, dtype=dtype, rngs=rngs)
        self.joined = nnx.Linear(_HEADS * channels, channels, dtype=dtype, rngs=rngs)

    def __call__(self, hidden: Float[Array, "M A C"]) -> Float[Array, "M C"]:
        weights = jax.nn.softmax(_HEADS * self.weights(hidden), axis=1)
        pools = jnp.einsum("mak,mac->mkc", weights, hidden)
        return self.joined(pools.reshape(len(pools), -1))


class RowContext(nnx.Module):
    """A row sees some pools of all rows."""

    def __init__(self, channels: int, dtype: Any, rngs: nnx.Rngs) -> None:
        self.pools = RowPools(channels, dtype, rngs)

    def __call__(self, hidden: Float[Array, "M A C"], kinds: None) -> Float[Array, "M 1 C"]:
        return self.pools(hidden)[:, None]
