"""The losses and returns that a user's own loop calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms, training
from mcts_jax.config.options import TrainingConfig
from mcts_jax.envs import SameGame
from mcts_jax.training.optimizers import update_scale
from tests.search.test_in_jax import KEY


def test_the_policy_loss_teaches_the_priors_that_a_search_reads():
    env = SameGame(3, 2, 3)
    states = env.from_grids([[[0, 1, 1], [0, 0, 2]]])
    policy = jnp.array([[0.1, 0, 0, 0.9, 0, 0]])  # the smaller group is the better

    def step(_, logits):
        return logits - jax.grad(lambda x: training.policy_loss(env, states, x, policy)[0])(logits)

    logits = jax.lax.fori_loop(0, 300, step, jnp.zeros((1, 6)))
    search = algorithms.pv_mcts(lambda _: (logits, jnp.zeros(1)))
    result = mj.run_search(env, states, KEY, search, num_simulations=0)
    np.testing.assert_allclose(result.policy, policy, atol=1e-3)
    with pytest.raises(ValueError, match=r"must have the shape \(1, 6\)"):
        training.policy_loss(env, states, logits[0], policy)
    with pytest.raises(ValueError, match="one shape"):
        training.value_loss(jnp.zeros((3, 1)), jnp.zeros(3))


def test_lambda_returns_end_with_their_game_and_bootstrap_where_they_are_cut():
    rewards, discounts, values = jnp.array([[1, 2, 3, 4], [-1, 0, 1, 1], [10, 20, 30, 40]])
    returns = training.lambda_returns(rewards, discounts, values, 0.75)
    assert returns.tolist() == [0.25 * 10 + 0.75 * (1 - 2), 2, 0.25 * 30 + 0.75 * (3 + 40), 40]


def test_the_rate_is_full_at_first_and_then_falls_as_the_root_of_the_generations():
    config = TrainingConfig(learning_rate=1.0, full_rate_generations=3, decay_share=0.5)
    assert [update_scale(config, x, share_done=0.0) for x in (1, 3, 12, 48)] == [
        -1,
        -1,
        -0.5,
        -0.25,
    ]
    assert update_scale(config, 12, share_done=0.75) == -0.25
