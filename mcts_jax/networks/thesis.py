"""The two networks of Seify (2020), each for one size of board."""

from typing import Any

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from mcts_jax._base.compat import module_list

_FILTERS = 64
_LAYERS = (*[(3, "SAME")] * 8, (3, "VALID"), (3, "VALID"), (1, "VALID"), (3, "SAME"), (1, "VALID"))


class _Body(nnx.Module):
    """Pads the board by 1, then 13 convolutions leave it 2 cells smaller than it was."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, rngs: nnx.Rngs) -> None:
        if len(shape) != 3 or min(shape[:2]) < 3:
            raise ValueError(f"the thesis's networks need a board of 3x3 or more, not {shape}")
        inputs = (shape[2], *[_FILTERS] * (len(_LAYERS) - 1))
        self.layers = module_list(
            nnx.Conv(planes, _FILTERS, (side, side), padding=padding, dtype=dtype, rngs=rngs)
            for planes, (side, padding) in zip(inputs, _LAYERS, strict=True)
        )

    def __call__(self, x: Float[Array, "M W H C"]) -> Float[Array, "M W-2 H-2 64"]:
        x = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
        for layer in self.layers:
            x = nnx.elu(layer(x))
        return x


class ThesisPolicyNetwork(nnx.Module):
    """Policy-MCTS's network (Seify 2020, section 5.4.1). It has no value head, and says 0.

    Args:
        observation_shape: [width, height, planes].
        num_actions: A.
        dtype: the precision of the arithmetic. Weights and values stay in 32 bits.
        rngs: the random numbers for the first weights.
    """

    def __init__(
        self,
        observation_shape: tuple[int, ...],
        num_actions: int,
        *,
        dtype: Any = jnp.float32,
        rngs: nnx.Rngs,
    ) -> None:
        self.body = _Body(observation_shape, dtype, rngs)
        features = (observation_shape[0] - 2) * (observation_shape[1] - 2) * _FILTERS
        self.policy = nnx.Linear(features, num_actions, dtype=dtype, rngs=rngs)

    def __call__(
        self, x: Float[Array, "M W H C"]
    ) -> tuple[Float[Array, "M A"], Float[Array, " M"]]:
        """Evaluates a batch.

        Args:
            x: [M ...] observations.

        Returns:
            Logits [M A], and values [M].
        """
        return self.policy(self.body(x).reshape(len(x), -1)), jnp.zeros(len(x), jnp.float32)


class ThesisPolicyValueNetwork(nnx.Module):
    """PV-MCTS's network (Seify 2020, section 6.1.3): the same body, pooled, under two heads.

    Args:
        observation_shape: [width, height, planes].
        num_actions: A.
        value_scale: the size of a large value. The value head's output is multiplied by it.
        dtype: the precision of the arithmetic. Weights and values stay in 32 bits.
        rngs: the random numbers for the first weights.
    """

    def __init__(
        self,
        observation_shape: tuple[int, ...],
        num_actions: int,
        *,
        value_scale: float = 1.0,
        dtype: Any = jnp.float32,
        rngs: nnx.Rngs,
    ) -> None:
        self.value_scale = value_scale
        self.body = _Body(observation_shape, dtype, rngs)
        self.policy_hidden = nnx.Linear(_FILTERS, 32, dtype=dtype, rngs=rngs)
        self.policy = nnx.Linear(32, num_actions, dtype=dtype, rngs=rngs)
        self.value_hidden = nnx.Linear(_FILTERS, 64, dtype=dtype, rngs=rngs)
        self.value = nnx.Linear(64, 1, dtype=jnp.float32, rngs=rngs)

    def __call__(
        self, x: Float[Array, "M W H C"]
    ) -> tuple[Float[Array, "M A"], Float[Array, " M"]]:
        """Evaluates a batch.

        Args:
            x: [M ...] observations.

        Returns:
            Logits [M A], and values [M].
        """
        pooled = self.body(x).mean((1, 2))
        value = self.value(nnx.elu(self.value_hidden(pooled)))[:, 0]
        return self.policy(nnx.elu(self.policy_hidden(pooled))), self.value_scale * value
