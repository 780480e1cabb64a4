"""Random first moves, so that training games differ even where all begin from one position."""

import jax
from jaxtyping import Array, Int, PRNGKeyArray

from mcts_jax._base import noise
from mcts_jax._base.pytree import select
from mcts_jax.environment import Environment, States, batched
from mcts_jax.search.moves.rollout import Moment, draw_legal, step_through


def after_random_moves(env: Environment, states: States, key: PRNGKeyArray, most: int) -> States:
    """Each state after 0 to `most` moves. One whose game they would end stays as it is."""
    count_key, move_key, dice_key = jax.random.split(key, 3)
    legal = batched.legal_masks(env, states)
    most = min(most, env.max_steps - 1)
    counts = jax.random.randint(count_key, (len(legal),), 0, most + 1, "int32")

    def choose(now: Moment, _: None) -> tuple[Int[Array, " B"], None]:
        return draw_legal(now, noise.seed_from(move_key)), None

    playout = step_through(env, states, legal, choose, None, max(most, 1), counts, key=dice_key)
    return select(batched.are_over(env, playout.last_states), states, playout.last_states)
