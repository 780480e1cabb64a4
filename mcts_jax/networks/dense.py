"""A plain multi-layer network, for observations that are no board."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from mcts_jax._base.compat import module_list

# Made once, since some versions of Flax compare a layer's initialisers when they compare pytrees.
SMALL = nnx.initializers.normal(0.01)


def flattened(observations: Any) -> Float[Array, "M F"]:
    """All the numbers of each observation, which may be any pytree."""
    return jnp.concatenate([x.reshape(len(x), -1) for x in jax.tree.leaves(observations)], axis=1)


class DenseNetwork(nnx.Module):
    """Dense layers on the flattened observation, under a policy head and a value head.

    Args:
        observation_shape: the shape of one observation.
        num_actions: A.
        units: the width of each hidden layer.
        layers: hidden layers.
        value_scale: the size of a large value. The value head's output is multiplied by it.
        dtype: the precision of the arithmetic. Weights and values stay in 32 bits.
        rngs: the random numbers for the first weights.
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
        self.hidden = module_list(
            nnx.Linear(*pair, dtype=dtype, rngs=rngs) for pair in itertools.pairwise(sizes)
        )
        self.policy = nnx.Linear(sizes[-1], num_actions, dtype=dtype, rngs=rngs)
        self.value = nnx.Linear(sizes[-1], 1, kernel_init=SMALL, dtype=jnp.float32, rngs=rngs)

    def __call__(self, x: Float[Array, "M ..."]) -> tuple[Float[Array, "M A"], Float[Array, " M"]]:
        """Evaluates a batch.

        Args:
            x: [M ...] observations.

        Returns:
            Logits [M A], and values [M].
        """
        x = flattened(x)
        for layer in self.hidden:
            x = nnx.relu(layer(x))
        return self.policy(x), self.value_scale * self.value(x)[:, 0]
