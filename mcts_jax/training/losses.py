"""What a network's mistakes cost."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from mcts_jax.environment import Environment, States, batched

_NEGLIGIBLE = 1e-3  # of the largest target


def value_loss(
    target: Float[Array, " M"], prediction: Float[Array, " M"], w_under: float, w_over: float
) -> Float[Array, " M"]:
    """w_under · (y − v)² where y ≥ v, and w_over · (y − v)² elsewhere (Seify 2020, Eq. 6.6)."""
    return jnp.where(target >= prediction, w_under, w_over) * jnp.square(target - prediction)


def value_weight(largest_value: Float[Array, ""], has_two_players: bool = False) -> Array:
    """u = 16 / v_max² (Seify 2020, Eq. 6.4). A win or a loss is far noisier, and gets pgx's 0.5."""
    return (0.5 if has_two_players else 16) / jnp.square(_size(largest_value))


def _size(largest: Array) -> Array:
    return jnp.where(largest > 0, largest, 1)


def relative(errors: Float[Array, "M ..."], usual: Array, largest: Array | float) -> Array:
    """The tangent at `usual` to the logarithm of squared errors. It does not fade as they do."""
    negligible = jnp.square(_NEGLIGIBLE * _size(jnp.asarray(largest)))
    usual = jax.lax.stop_gradient(usual)
    return jnp.log1p(usual / negligible) + (errors - usual) / (usual + negligible)


def auxiliary_loss(target: Float[Array, "M ... F"], prediction: Array) -> Float[Array, " M"]:
    """Each of the F kinds of target counts alike, however hard it is to foresee."""
    if prediction.shape != target.shape:
        raise ValueError(
            f"the network's third output must have the shape of the game's auxiliary targets, "
            f"{target.shape}, not {prediction.shape}"
        )
    errors = jnp.square(target.astype(jnp.float32) - prediction)
    errors = errors.reshape(len(errors), -1, errors.shape[-1] if errors.ndim > 1 else 1).mean(1)
    return relative(errors, errors.mean(0, keepdims=True), 1.0).mean(1)


def on_legal_actions(
    env: Environment, states: States, policy: Float[Array, "M A"]
) -> Float[Array, "M A"]:
    """Sums the shares of the actions that name one move into its legal action."""
    canonical = batched.canonical_actions(env, states)
    if canonical is None:
        return policy
    add_up = jax.vmap(lambda row, at: jnp.zeros_like(row).at[at].add(row, mode="drop"))
    return add_up(policy.astype(jnp.float32), canonical)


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
