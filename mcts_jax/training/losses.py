"""What a network's mistakes cost."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from mcts_jax.environment import Environment, States, batched


def value_loss(
    target: Float[Array, " M"], prediction: Float[Array, " M"], w_under: float, w_over: float
) -> Float[Array, " M"]:
    """w_under · (y − v)² where y ≥ v, and w_over · (y − v)² elsewhere (Seify 2020, Eq. 6.6)."""
    return jnp.where(target >= prediction, w_under, w_over) * jnp.square(target - prediction)


def value_weight(largest_value: Float[Array, ""]) -> Float[Array, ""]:
    """u = 16 / v_max² (Seify 2020, Eq. 6.4), or 16 while every value is 0."""
    return 16 / jnp.square(jnp.where(largest_value > 0, largest_value, 1))


def spread_policy(
    env: Environment, states: States, policy: Float[Array, "M A"]
) -> tuple[Float[Array, "M A"], Bool[Array, "M A"]]:
    """Shares each legal action's target evenly among the actions that name it, and marks those."""
    policy, canonical = policy.astype(jnp.float32), batched.canonical_actions(env, states)
    if canonical is None:
        return policy, batched.legal_masks(env, states)

    def spread(policy: Array, canonical: Array) -> Array:
        num_equivalent = jnp.zeros_like(policy).at[canonical].add(1, mode="drop")
        return (
            (policy / jnp.maximum(num_equivalent, 1)).at[canonical].get(mode="fill", fill_value=0)
        )

    return jax.vmap(spread)(policy, canonical), canonical < env.num_actions


def policy_loss(
    target: Float[Array, "M A"], playable: Bool[Array, "M A"], logits: Float[Array, "M A"]
) -> Float[Array, " M"]:
    """Cross-entropy over the playable actions, which are all that search reads."""
    return optax.softmax_cross_entropy(
        jnp.where(playable, logits.astype(jnp.float32), -1e9), target
    )
