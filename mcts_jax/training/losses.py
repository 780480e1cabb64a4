"""What a network's mistakes cost, and the λ-returns that its values learn."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from mcts_jax.environment import Environment, States, batched
from mcts_jax.environment.instance import batch_size
from mcts_jax.search.moves.network import sums_by_move

_NEGLIGIBLE = 1e-3  # of the largest target


def value_loss(
    values: Float[Array, "*M"],
    targets: Float[Array, "*M"],
    *,
    w_under: float = 1.0,
    w_over: float = 1.0,
) -> Float[Array, "*M"]:
    """The asymmetric squared error (Seify 2020, Eq. 6.6).

    With one player the best game counts, so a value that is too low is the worse mistake: search
    never looks at that position again. A `w_under` above 1 makes the network err on the other side.

    Args:
        values: [M] the network's.
        targets: [M] what they should be.
        w_under: weight of a value that is below its target.
        w_over: weight of a value that is above its target.

    Returns:
        [M] the loss of each position, in squared units of reward.
    """
    if jnp.shape(values) != jnp.shape(targets):
        raise ValueError(
            f"values {jnp.shape(values)} and targets {jnp.shape(targets)} must have one shape"
        )
    return jnp.where(targets >= values, w_under, w_over) * jnp.square(targets - values)


def policy_loss(
    env: Environment, states: States, logits: Float[Array, "M A"], policy: Float[Array, "M A"]
) -> Float[Array, " M"]:
    """The cross-entropy that teaches a network the priors which a search will read from it.

    Several actions may name one move, as the cells of a SameGame group do. A search sums their
    priors, so a cross-entropy over the legal actions alone would leave most of them untrained.

    Args:
        env: the game.
        states: [M ...] the positions.
        logits: [M A] the network's for them.
        policy: [M A] the targets, such as a search's `policy`.

    Returns:
        [M] the loss of each position. It is 0 where the game is over.
    """
    wanted = (batch_size(states), env.num_actions)
    if logits.shape != wanted or policy.shape != wanted:
        raise ValueError(
            f"logits and policy must have the shape {wanted}, not {logits.shape} and {policy.shape}"
        )
    target, playable = spread_policy(env, states, policy)
    logits = jnp.where(playable, logits.astype(jnp.float32), -1e9)
    return optax.softmax_cross_entropy(logits, target)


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
    return jax.vmap(sums_by_move)(policy.astype(jnp.float32), canonical)


def spread_policy(
    env: Environment, states: States, policy: Float[Array, "M A"]
) -> tuple[Float[Array, "M A"], Bool[Array, "M A"]]:
    """Shares each legal action's target evenly among the actions that name it, and marks those."""
    policy, canonical = policy.astype(jnp.float32), batched.canonical_actions(env, states)
    if canonical is None:
        return policy, batched.legal_masks(env, states)

    def spread(policy: Array, canonical: Array) -> Array:
        num_equivalent = jnp.zeros(len(policy), jnp.int32).at[canonical].add(1, mode="drop")
        return (
            (policy / jnp.maximum(num_equivalent, 1)).at[canonical].get(mode="fill", fill_value=0)
        )

    return jax.vmap(spread)(policy, canonical), canonical < env.num_actions


def lambda_returns(
    rewards: Float[Array, "*B T"],
    discounts: Float[Array, "*B T"],
    values: Float[Array, "*B T"],
    trace_decay: float,
) -> Float[Array, "*B T"]:
    """G = (1 − λ) · value + λ · (reward + discount · G′), where G′ is that of the next move.

    A search's value has already looked past its move, so it stands where TD(λ) has r + V′. At the
    end of a game G is the reward. Where the moves stop before their game does, G is the value.

    Args:
        rewards: [B T] the rewards of consecutive moves, as in a `Trajectory`.
        discounts: [B T] 0 after a game's last move, and negative where the turn passes.
        values: [B T] what the search of each move expected of the rest of its game.
        trace_decay: λ. With 1 the targets are the returns, and with 0 the values.

    Returns:
        [B T] the target of the position before each move.
    """

    def step_back(later: Array, move: tuple[Array, ...]) -> tuple[Array, Array]:
        reward, discount, value, is_cut = move
        mixed = (1 - trace_decay) * value + trace_decay * (reward + discount * later)
        target = jnp.where(discount == 0, reward, jnp.where(is_cut, value, mixed))
        return target, target

    by_move = [jnp.moveaxis(jnp.float32(x), -1, 0) for x in (rewards, discounts, values)]
    is_cut = jnp.arange(len(by_move[0])) == len(by_move[0]) - 1
    _, targets = jax.lax.scan(step_back, by_move[2][-1], (*by_move, is_cut), reverse=True)
    return jnp.moveaxis(targets, 0, -1)
