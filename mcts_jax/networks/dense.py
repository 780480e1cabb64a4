"""A plain multi-layer network, for observations that are no board."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float


class _Layer(nnx.Module):
    """`nnx.Linear` with the batch last. Bit-plane features arrive so, and it halves the time."""

    def __init__(self, inputs: int, outputs: int, gain: float, rngs: nnx.Rngs) -> None:
        weights = jax.random.normal(rngs.params(), (outputs, inputs), jnp.float32)
        self.kernel = nnx.Param(weights * math.sqrt(gain / inputs))
        self.bias = nnx.Param(jnp.zeros((outputs, 1), jnp.float32))

    def __call__(self, x: Float[Array, "inputs M"]) -> Float[Array, "outputs M"]:
        return self.kernel[...].astype(x.dtype) @ x + self.bias[...].astype(x.dtype)


class DenseNetwork(nnx.Module):
    """`layers` hidden layers of `units`, on the flattened observation.

    With `num_actions=0` it has only a value head, which is all that beam search reads.
    """

    def __init__(
        self,
        observation_shape: tuple[int, ...],
        num_actions: int,
        *,
        units: int = 64,
        layers: int = 2,
        value_scale: float = 1.0,
        dtype: Any = jnp.float32,
        rngs: nnx.Rngs,
    ) -> None:
        sizes = [math.prod(observation_shape), *[units] * layers]
        self.value_scale = value_scale
        self.dtype = dtype
        self.hidden = nnx.List(_Layer(*pair, 2.0, rngs) for pair in itertools.pairwise(sizes))
        self.policy = _Layer(sizes[-1], num_actions, 1.0, rngs) if num_actions else None
        self.value = _Layer(sizes[-1], 1, 0.01, rngs)

    def __call__(self, x: Float[Array, "M ..."]) -> tuple[Float[Array, "M A"], Float[Array, " M"]]:
        x = x.reshape(len(x), -1).T.astype(self.dtype)
        for layer in self.hidden:
            x = nnx.relu(layer(x))
        logits = x[:0] if self.policy is None else self.policy(x)
        return logits.T, self.value_scale * self.value(x.astype(jnp.float32))[0]
