"""Value targets from the rewards of a game and the values of its searches."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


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
