"""A learned model as a game."""

import jax
import jax.numpy as jnp
import mctx
import numpy as np
import pytest

import mcts_jax as mj
from benchmarks.models import table_model
from tests.search.test_in_jax import KEY


@pytest.mark.slow
def test_a_learned_game_is_searched_as_mctx_searches_its_model():
    params, root, step = table_model(3, 4, 1.0)
    invalid = jnp.eye(3, 4)

    @jax.jit
    def search(params):
        game = mj.adapters.LearnedGame(params, root, step, invalid)
        algorithm = mj.Algorithm(
            selection=mj.PUCT(c=1.25, c_base=19652.0),
            normalization=mj.ParentAndSiblings(),
            evaluator=mj.ValueNetwork(network=game.network),
        )
        return mj.run_search(game, game.states, KEY, algorithm, num_simulations=24)

    ours = search(params)
    theirs = mctx.muzero_policy(params, KEY, root, step, 24, invalid, dirichlet_fraction=0.0)
    summary = theirs.search_tree.summary()
    assert ours.visits.tolist() == summary.visit_counts.tolist()
    np.testing.assert_allclose(ours.value, summary.value, atol=1e-5)
    assert ours.tree.nbytes < params["logits"].nbytes
    assert mj.plotting.plot_tree(theirs, 1).axes[0].collections[1].get_offsets().shape == (25, 2)


def test_each_root_and_each_move_of_a_random_model_has_its_own_key():
    def step(params, key, action, embedding):
        zeros = jnp.zeros(len(action))
        reward = jax.random.uniform(key, action.shape)
        return mctx.RecurrentFnOutput(
            reward=reward, discount=zeros, prior_logits=jnp.zeros((len(action), 2)), value=zeros
        ), embedding

    root = mctx.RootFnOutput(
        prior_logits=jnp.zeros((3, 2)), value=jnp.zeros(3), embedding=jnp.zeros(3)
    )
    game = mj.adapters.LearnedGame(None, root, step)
    mj.check_environment(game)
    rewards = [jax.vmap(game.step)(game.states, jnp.full(3, action))[1] for action in (0, 1)]
    assert len(np.unique(rewards)) == 6
