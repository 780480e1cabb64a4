"""Residual networks, from a few thousand weights up."""

import math
from typing import Any

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from mcts_jax._base.compat import module_list
from mcts_jax.networks.dense import SMALL

_VALUE_UNITS = 64


class _Block(nnx.Module):
    """Starts as the identity, so that any depth trains without normalisation layers."""

    def __init__(self, channels: int, dtype: Any, rngs: nnx.Rngs) -> None:
        zeros = nnx.initializers.zeros
        self.first = nnx.Conv(channels, channels, (3, 3), dtype=dtype, rngs=rngs)
        self.whole_board = nnx.Linear(channels, channels, use_bias=False, dtype=dtype, rngs=rngs)
        self.second = nnx.Conv(
            channels, channels, (3, 3), kernel_init=zeros, dtype=dtype, rngs=rngs
        )

    def __call__(self, x: Float[Array, "M W H F"]) -> Float[Array, "M W H F"]:
        # The pooled term shows every cell what lies beyond a shallow stack's reach.
        hidden = self.first(x) + self.whole_board(x.mean((1, 2), keepdims=True))
        return nnx.relu(x + self.second(nnx.relu(hidden)))


class ResidualNetwork(nnx.Module):
    """A two-headed convolutional network.

    Where the actions are the cells, no weight depends on the board's size, so one network plays on
    any. Other games get a dense policy head.

    Args:
        observation_shape: [width, height, planes].
        num_actions: A.
        channels: filters of each convolution.
        blocks: residual blocks.
        value_scale: the size of a large value. The value head's output is multiplied by it.
        dtype: the precision of the arithmetic. Weights and values stay in 32 bits.
        rngs: the random numbers for the first weights.
    """

    def __init__(
        self,
        observation_shape: tuple[int, ...],
        num_actions: int,
        *,
        channels: int = 32,
        blocks: int = 2,
        value_scale: float = 1.0,
        dtype: Any = jnp.float32,
        rngs: nnx.Rngs,
    ) -> None:
        if len(observation_shape) != 3:
            raise ValueError(
                f"a residual network needs observations of [width, height, planes], not "
                f"{list(observation_shape)}: use a dense one"
            )
        cells = math.prod(observation_shape[:2])
        self.value_scale, self.actions_are_cells = value_scale, cells == num_actions
        self.stem = nnx.Conv(observation_shape[2], channels, (3, 3), dtype=dtype, rngs=rngs)
        self.blocks = module_list(_Block(channels, dtype, rngs) for _ in range(blocks))
        sizes = (channels, 1) if self.actions_are_cells else (cells * channels, num_actions)
        self.policy = nnx.Linear(*sizes, dtype=dtype, rngs=rngs)
        self.value_hidden = nnx.Linear(2 * channels, _VALUE_UNITS, dtype=dtype, rngs=rngs)
        self.value = nnx.Linear(_VALUE_UNITS, 1, kernel_init=SMALL, dtype=jnp.float32, rngs=rngs)

    def __call__(
        self, x: Float[Array, "M W H C"]
    ) -> tuple[Float[Array, "M A"], Float[Array, " M"]]:
        """Evaluates a batch.

        Args:
            x: [M ...] observations.

        Returns:
            Logits [M A], and values [M].
        """
        x = nnx.relu(self.stem(x))
        for block in self.blocks:
            x = block(x)
        logits = self.policy(x if self.actions_are_cells else x.reshape(len(x), -1))
        pooled = jnp.concatenate([x.mean((1, 2)), x.max((1, 2))], axis=-1)
        value = self.value(nnx.relu(self.value_hidden(pooled)))[:, 0]
        return logits.reshape(len(x), -1), self.value_scale * value
