"""Small dense networks that judge a position by a vector of counts, and very many of them."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from mcts_jax._base.compat import module_list
from mcts_jax.networks.dense import flattened

_SHARPNESS = 50.0  # logits for each `value_scale` of a move's Q


class _Layer(nnx.Module):
    """`nnx.Linear` with the batch last. Bit-plane counts arrive so, and it halves the time."""

    def __init__(self, inputs: int, outputs: int, gain: float, rngs: nnx.Rngs) -> None:
        weights = jax.random.normal(rngs.params(), (outputs, inputs), jnp.float32)
        self.kernel = nnx.Param(weights * math.sqrt(gain / inputs))
        self.bias = nnx.Param(jnp.zeros((outputs, 1), jnp.float32))

    def __call__(self, x: Float[Array, "inputs M"]) -> Float[Array, "outputs M"]:
        return self.kernel[...].astype(x.dtype) @ x + self.bias[...].astype(x.dtype)


def _sizes(inputs: int, units: int, layers: int) -> list[int]:
    return [inputs, units, *[-(-units // 2)] * layers][: layers + 1]


def _through(layers: Any, rows: Float[Array, "M F"], dtype: Any) -> Float[Array, "units M"]:
    x = rows.T.astype(dtype)
    for layer in layers:
        x = nnx.relu(layer(x))
    return x.astype(jnp.float32)


class ValueOnlyNetwork(nnx.Module):
    """Dense layers on the flattened observation, under a value head.

    It returns None for logits, so its priors are uniform and it fits any number of actions.

    Args:
        observation_shape: the shape of one observation.
        units: the width of the first hidden layer. Later ones are half as wide.
        layers: hidden layers.
        value_scale: the size of a large value. The value head's output is multiplied by it.
        dtype: the precision of the arithmetic. Weights and values stay in 32 bits.
        rngs: the random numbers for the first weights.
    """

    def __init__(
        self,
        observation_shape: tuple[int, ...],
        *,
        units: int = 64,
        layers: int = 2,
        value_scale: float = 1.0,
        dtype: Any = jnp.float32,
        rngs: nnx.Rngs,
    ) -> None:
        sizes = _sizes(math.prod(observation_shape), units, layers)
        self.value_scale, self.dtype = value_scale, dtype
        self.hidden = module_list(_Layer(*pair, 1.0, rngs) for pair in itertools.pairwise(sizes))
        self.value = _Layer(sizes[-1], 1, 0.01, rngs)

    def __call__(self, x: Float[Array, "M ..."]) -> tuple[None, Float[Array, " M"]]:
        """Evaluates a batch.

        Args:
            x: [M ...] observations.

        Returns:
            None, and values [M].
        """
        hidden = _through(self.hidden, flattened(x), self.dtype)
        return None, self.value_scale * self.value(hidden)[0]


class MoveNetwork(nnx.Module):
    """A two-headed network that judges each of a position's moves with the same dense layers.

    A move's Q is its reward plus the value of what follows. The position's value is the highest
    Q, and the policy head corrects a softmax over them. No weight depends on the number of moves
    or actions.

    Args:
        observation_shape: [moves, 2 + features + actions]. A row has a move's reward, 1 if the game
            goes on, features of the position after it, and 1 for each action that plays it. A row
            that marks no action is ignored.
        num_actions: A.
        units: the width of the first hidden layer. Later ones are half as wide.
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
        self.features = observation_shape[-1] - 2 - num_actions
        if len(observation_shape) != 2 or self.features < 1:
            raise ValueError(
                f"a network of moves needs observations of [moves, 2 + features + actions], not "
                f"{list(observation_shape)}: SameGame's is 'moves'"
            )
        sizes = _sizes(self.features, units, layers)
        self.value_scale, self.dtype = value_scale, dtype
        self.hidden = module_list(_Layer(*pair, 1.0, rngs) for pair in itertools.pairwise(sizes))
        self.heads = _Layer(sizes[-1], 2, 0.01, rngs)

    def __call__(self, x: Float[Array, "M K R"]) -> tuple[Float[Array, "M A"], Float[Array, " M"]]:
        """Evaluates a batch.

        Args:
            x: [M ...] observations.

        Returns:
            Logits [M A], and values [M].
        """
        reward, goes_on = x[..., 0], x[..., 1]
        after, plays = jnp.split(x[..., 2:], [self.features], axis=-1)
        hidden = _through(self.hidden, after.reshape(-1, self.features), self.dtype)
        value, policy_logit = self.heads(hidden).reshape(2, *reward.shape)

        # Training starts with a scale of 0, before it has seen a reward.
        q = reward / jnp.where(self.value_scale > 0, self.value_scale, jnp.inf) + goes_on * value
        num_equivalent = plays.sum(-1)
        best = jnp.where(num_equivalent > 0, q, -jnp.inf).max(-1)
        best = jnp.where(num_equivalent.any(-1), best, 0)
        # Only the value loss shapes Q. A move's actions share its probability.
        logit = policy_logit + _SHARPNESS * jax.lax.stop_gradient(q - best[:, None])
        logit -= jnp.log(jnp.maximum(num_equivalent, 1))
        return (plays * logit[..., None]).sum(1), self.value_scale * best
