"""A network whose form follows from the observation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from mcts_jax._base.compat import module_list, static_attribute
from mcts_jax.networks.dense import SMALL
from mcts_jax.networks.layout import FEW_ACTIONS, Layout
from mcts_jax.networks.places import (
    KINDS,
    BoardContext,
    Nearness,
    RowContext,
    RowPools,
    by_kind,
    shifted,
)
from mcts_jax.networks.policy_heads import PairsHead, PassHead, PlacesHead

_WINDOW_INPUTS = 300  # the most that the first layer reads around a cell
_VECTOR_WIDENING = 4  # a vector is one place, so it can afford more channels
_HEAD_UNITS = 64
_MOST_NEAR_ROWS = 256  # the cost of their nearness grows as the square


class InputScale(nnx.Variable):
    """[2 F] the offset and the factor that bring each feature near 1. Gradients leave it alone."""


def _unscaled(features: int) -> InputScale:
    return InputScale(jnp.stack([jnp.zeros(features), jnp.ones(features)]).astype(jnp.float32))


def _scaled(features: Float[Array, "... F"], scale: InputScale) -> Float[Array, "... F"]:
    offset, factor = (jnp.broadcast_to(x, features.shape) for x in scale[...])
    return (features - offset) * factor


class _Block(nnx.Module):
    """Starts as the identity, so that any depth trains without normalisation layers."""

    def __init__(self, channels: int, context: Any, dtype: Any, rngs: nnx.Rngs) -> None:
        self.context = context
        self.first = nnx.Linear(channels, channels, dtype=dtype, rngs=rngs)
        self.second = nnx.Linear(
            channels, channels, kernel_init=nnx.initializers.zeros, dtype=dtype, rngs=rngs
        )

    def __call__(self, hidden: Float[Array, "M *places C"], links: Any) -> Array:
        inner = self.first(hidden)
        if self.context is not None:
            inner += self.context(hidden, links)
        return hidden + self.second(nnx.relu(inner))


def _windows(planes: Float[Array, "M W H F"]) -> Float[Array, "M W H G"]:
    """The planes of the cells around each. Many planes are taken to describe those already.

    A layer on these stands for a convolution, which a CPU is slow at with so few planes.
    """
    sides = (x for x in (5, 3) if x * x * (planes.shape[-1] + 1) <= _WINDOW_INPUTS)
    if not (reach := next(sides, 1) // 2):
        return planes
    # A plane of ones tells an empty cell from what lies beyond the edge.
    planes = jnp.concatenate([planes, jnp.ones_like(planes[..., :1])], axis=-1)
    for axis in (2, 1):
        near = [shifted(planes, by, axis) for by in range(-reach, reach + 1)]
        planes = jnp.concatenate(near, axis=-1)
    return planes


class AutomaticNetwork(nnx.Module):
    """A two-headed residual network for a board, for sets of rows, or for a vector.

    An array of [width, height, planes] is a board, and one of [rows, features] is a set whose rows
    have actions, alone or in pairs. The arrays of a pytree are joined by cell or by row, and any
    others are shown to every cell or row. Anything else is read as a vector.

    Args:
        observation: one observation, or its shapes and types.
        num_actions: A.
        channels: numbers for each cell or row. A vector gets four times as many.
        blocks: residual blocks.
        auxiliary_shape: the shape of a game's auxiliary targets, if it is to learn them.
        bounded_value: whether values are squashed to within twice `value_scale`.
        value_scale: the size of a large value. The value head's output is multiplied by it.
        dtype: the precision of the arithmetic. Weights and values stay in 32 bits.
        version: 1 builds the network that a model of format 2 or 3 holds.
        rngs: the random numbers for the first weights.
    """

    def __init__(
        self,
        observation: Any,
        num_actions: int,
        *,
        channels: int = 32,
        blocks: int = 2,
        auxiliary_shape: tuple[int, ...] | None = None,
        bounded_value: bool = False,
        value_scale: float = 1.0,
        dtype: Any = jnp.float32,
        version: int = 2,
        rngs: nnx.Rngs,
    ) -> None:
        def linear(inputs: int, outputs: int, **options: Any) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, rngs=rngs, **{"dtype": dtype} | options)

        def context() -> Any:
            if axes == 2:
                return BoardContext(channels, dtype, rngs)
            return RowContext(channels, sees_near, dtype, rngs) if axes else None

        layout = Layout.of(observation, num_actions, version)
        self.layout, axes = static_attribute(layout), layout.axes
        local, overall, paired = jax.eval_shape(lambda x: layout.split(_as_batch(x)), observation)
        features, places = local.shape[-1], math.prod(local.shape[1:-1])
        channels *= 1 if axes else _VECTOR_WIDENING
        self.value_scale, self.bounded_value = value_scale, bounded_value

        self.local_scale = _unscaled(features)
        inputs = (jax.eval_shape(_windows, local) if axes == 2 else local).shape[-1]
        self.stem = linear(inputs, channels)
        self.overall_scale = _unscaled(overall.size) if overall.size else None
        self.overall = linear(overall.size, channels, use_bias=False) if overall.size else None
        # Rows may have an order that their features do not tell, and cells have their coordinates.
        is_one_set = axes == 1 and layout.partners in ((), layout.local)
        self.place = nnx.Param(
            jnp.zeros((places if is_one_set else axes or 1, channels), "float32")
        )
        sees_near = is_one_set and places <= _MOST_NEAR_ROWS and version > 1
        self.nearness = Nearness(features) if sees_near else None
        self.blocks = module_list(_Block(channels, context(), dtype, rngs) for _ in range(blocks))

        self.summary = RowPools(channels, dtype, rngs) if axes == 1 else linear(channels, channels)
        self.value_hidden = linear(2 * channels, _HEAD_UNITS)
        self.value = linear(_HEAD_UNITS + channels, 1, kernel_init=SMALL, dtype=jnp.float32)

        self.paired_scale = _unscaled(paired.shape[-1]) if layout.paired else None
        has_few_others = places < num_actions and 0 < num_actions % places <= FEW_ACTIONS
        if paired is not None:
            self.policy: Any = PairsHead(channels, paired.shape[-1], dtype, rngs)
        elif has_few_others and version > 1:
            whole = _HEAD_UNITS + channels
            self.policy = PassHead(channels, whole, places, num_actions, dtype, rngs)
        else:
            self.policy = PlacesHead(channels, places, num_actions, dtype, rngs)

        self.auxiliary_shape = auxiliary_shape
        is_by_action = len(auxiliary_shape or ()) > 1
        self.is_auxiliary_local = is_by_action and places == num_actions
        inputs = channels if self.is_auxiliary_local else _HEAD_UNITS + channels
        outputs = math.prod((auxiliary_shape or ())[self.is_auxiliary_local :])
        has_head = auxiliary_shape is not None
        self.auxiliary = linear(inputs, outputs, kernel_init=SMALL) if has_head else None
        self.auxiliary_value: Any = (
            linear(outputs, 1, kernel_init=SMALL, dtype=jnp.float32) if has_head else None
        )

    def __call__(self, observations: Any) -> tuple[Float[Array, "M A"], Float[Array, " M"]]:
        """Evaluates a batch.

        Args:
            observations: [M ...] arrays, in a pytree like the game's.

        Returns:
            Logits [M A], and values [M].
        """
        return self.with_auxiliary(observations)[:2]

    def with_auxiliary(self, observations: Any) -> tuple[Array, Array, Array | None]:
        local, overall, paired = self.layout.split(observations)
        hidden, links = self._embedded(local, overall)
        for block in self.blocks:
            hidden = block(hidden, links)
        count = len(hidden)

        mean = hidden.mean(tuple(range(1, hidden.ndim - 1)))
        judged = self.value_hidden(jnp.concatenate([mean, self._summary(hidden, links)], -1))
        whole = jnp.concatenate([mean, nnx.relu(judged)], -1)
        if self.paired_scale is not None:
            paired = _scaled(paired, self.paired_scale)
        logits = self.policy(hidden.reshape(count, -1, hidden.shape[-1]), whole, paired)
        value, auxiliary = self.value(whole)[:, 0], None
        if self.auxiliary is not None and self.auxiliary_shape is not None:
            auxiliary = self.auxiliary(hidden if self.is_auxiliary_local else whole)
            # Where a score is a sum over places, the value need only learn their weights.
            by_place = auxiliary.reshape(count, -1, auxiliary.shape[-1])
            trained_places = self.auxiliary_shape[0] if self.is_auxiliary_local else 1
            value += self.auxiliary_value(by_place.sum(1) / math.sqrt(trained_places))[:, 0]
            # A board of another size has other rows.
            auxiliary = auxiliary.reshape(count, -1, *self.auxiliary_shape[1:])
        value = 2 * jnp.tanh(value) if self.bounded_value else value
        return logits, self.value_scale * value, auxiliary

    def _embedded(
        self, local: Float[Array, "M *places F"], overall: Float[Array, "M G"]
    ) -> tuple[Float[Array, "M *places C"], Any]:
        """The first features of places, and what links them: cells' kinds, or rows' nearness."""
        local = _scaled(local, self.local_scale)
        hidden = self.stem(_windows(local) if self.layout.axes == 2 else local)
        place, links = self.place[...], None
        if self.layout.axes == 2:
            across, along = (jnp.linspace(-1, 1, side)[:, None] for side in local.shape[1:3])
            place = (across * place[:1])[:, None] + (along * place[1:])[None]
            links = jnp.abs(local[..., :KINDS]).astype(hidden.dtype)
        elif self.layout.axes == 1:
            place = for_rows(place, local.shape[1])
            links = None if self.nearness is None else self.nearness(local)
        hidden += jnp.broadcast_to(place, hidden.shape).astype(hidden.dtype)
        if self.overall is not None and self.overall_scale is not None:
            shared = self.overall(_scaled(overall, self.overall_scale))
            hidden += jnp.expand_dims(shared, tuple(range(1, hidden.ndim - 1)))
        return nnx.relu(hidden), links

    def _summary(self, hidden: Float[Array, "M *places C"], links: Any) -> Float[Array, "M C"]:
        if self.layout.axes < 2:
            return self.summary(hidden)
        return nnx.relu(self.summary(by_kind(hidden, links))).mean(1)

    def calibrate(self, observations: Any, axis: str) -> None:
        """Scales each feature by its range in `observations`, on all the devices of `axis`."""
        local, overall, paired = self.layout.split(observations)
        self.local_scale[...] = _fitted_scale(local, axis, keeps_zero=self.layout.axes == 2)
        if self.overall_scale is not None:
            self.overall_scale[...] = _fitted_scale(overall, axis, keeps_zero=False)
        if self.paired_scale is not None:
            self.paired_scale[...] = _fitted_scale(paired, axis, keeps_zero=False)


def for_rows(place: Float[Array, "P C"], rows: int) -> Float[Array, "rows C"]:
    """A first or a last row may be special, as a depot is. Further rows go between, as the mean."""
    if rows == len(place):
        return place
    kept = min(rows, len(place))
    between = jnp.repeat(place.mean(0, keepdims=True), rows - kept, axis=0)
    return jnp.concatenate([place[: kept - kept // 2], between, place[len(place) - kept // 2 :]])


def _as_batch(observation: Any) -> Any:
    return jax.tree.map(lambda x: x[None], observation)


def _fitted_scale(
    features: Float[Array, "... F"], axis: str, *, keeps_zero: bool
) -> Float[Array, "2 F"]:
    """On a board 0 stays 0, which is also what lies beyond the edge."""
    features = features.reshape(-1, features.shape[-1])
    low, high = jax.lax.pmin(features.min(0), axis), jax.lax.pmax(features.max(0), axis)
    offset = jnp.zeros_like(low) if keeps_zero else jax.lax.pmean(features.mean(0), axis)
    largest = jnp.maximum(jnp.abs(low), jnp.abs(high))
    spread = largest if keeps_zero else (high - low) / 3
    spread = jnp.where(spread > 0, spread, jnp.maximum(largest, 1))
    return jnp.stack([offset, 1 / spread])
