"""Lets each cell or row see the others."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

KINDS = 5  # the first planes of a board, which usually say what each cell holds
_FEW_CELLS = 4  # are added to a kind's count, so that its pool also tells how rare it is
_HEADS = 4
_NEAREST = 0.03  # of the features' spread; rows that are nearer count as this near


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


class Nearness(nnx.Module):
    """How near each row is to each other, by a learnt weight of each feature: distance⁻⁴.

    Unlike the exponential of attention, a power suits any density of rows, and so other sizes.
    """

    def __init__(self, features: int) -> None:
        self.weights = nnx.Param(jnp.ones(features, jnp.float32))

    def __call__(self, local: Float[Array, "M N F"]) -> Float[Array, "M N N"]:
        points = local * self.weights[...]
        squares = jnp.square(points).sum(-1)
        products = jnp.einsum("mif,mjf->mij", points, points, precision="highest")
        squared = jnp.maximum(squares[:, :, None] + squares[:, None] - 2 * products, 0)
        return jnp.where(
            jnp.eye(local.shape[1], dtype=bool)[None], 0, (squared + _NEAREST**2) ** -2
        )


class RowContext(nnx.Module):
    """A row sees some pools of all rows, and some of the rows that are near it."""

    def __init__(self, channels: int, sees_near: bool, dtype: Any, rngs: nnx.Rngs) -> None:
        self.pools = RowPools(channels, dtype, rngs)
        self.near = _NearPools(channels, dtype, rngs) if sees_near else None

    def __call__(
        self, hidden: Float[Array, "M N C"], nearness: Float[Array, "M N N"] | None
    ) -> Float[Array, "M #N C"]:
        pools = self.pools(hidden)[:, None]
        return pools if self.near is None else pools + self.near(hidden, nearness)


class _NearPools(nnx.Module):
    """Each head picks some rows. It tells how far the nearest of those are, and what they hold."""

    def __init__(self, channels: int, dtype: Any, rngs: nnx.Rngs) -> None:
        width = _HEADS * max(channels // _HEADS, 2)
        self.sent = nnx.Linear(channels, width, dtype=dtype, rngs=rngs)
        self.joined = nnx.Linear(width, channels, use_bias=False, dtype=dtype, rngs=rngs)

    def __call__(self, hidden: Float[Array, "M N C"], nearness: Any) -> Float[Array, "M N C"]:
        picks, values = jnp.split(self.sent(hidden), [_HEADS], axis=-1)
        picks, size = nnx.sigmoid(_HEADS * picks), values.shape[-1] // _HEADS
        sent = jnp.concatenate([picks, values * jnp.tile(picks, size)], -1)
        masses, sums = jnp.split(nearness @ sent, [_HEADS], axis=-1)
        masses += 0.01  # so that no distance is much beyond the spread of the rows
        distances = jax.lax.rsqrt(jnp.sqrt(masses))
        return self.joined(jnp.concatenate([distances, sums / jnp.tile(masses, size)], -1))
