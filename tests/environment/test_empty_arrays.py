"""A state may hold arrays with no entries, as those of pgx's MinAtar games do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms, training
from tests.random_games import Gamble, Solitaire

KEY = jax.random.key(0)


def with_empty_arrays(game):
    class Padded(game):
        def init(self, key):
            return super().init(key), jnp.zeros(0), jnp.zeros((2, 0), bool)

        def legal_actions(self, state):
            return super().legal_actions(state[0])

        def step(self, state, action):
            after, reward = super().step(state[0], action)
            return (after, *state[1:]), reward

        def observe(self, state):
            return super().observe(state[0])

    if hasattr(game, "reseed"):
        Padded.reseed = lambda self, state, key: (game.reseed(self, state[0], key), *state[1:])
    return Padded()


@pytest.mark.every_platform
@pytest.mark.parametrize(("game", "option"), [(Solitaire, "transpositions"), (Gamble, "keep_tree")])
def test_every_platform_traces_a_search(game, option):
    env = with_empty_arrays(game)
    algorithm = algorithms.uct(**{option: True})
    games = jax.eval_shape(
        lambda: mj.play_games(
            env, mj.initial_states(env, KEY, 2), KEY, algorithm, num_simulations=4
        )
    )
    assert games.states[2].shape == (2, 2, 0)


@pytest.mark.parametrize("method", ["beam", "mcts"])
def test_the_optimum_is_found(method):
    env = with_empty_arrays(Solitaire)
    result = mj.solve(env, mj.initial_states(env, KEY, 2), method=method, simulations=100)
    np.testing.assert_array_equal(result.solution.score, max(env.q_values(0).values()))


@pytest.mark.slow
def test_a_run_is_saved_and_resumed(tmp_path):
    env, config = with_empty_arrays(Gamble), training.preset("smoke", network="dense")
    training.train(env, config.replace(generations=1), tmp_path)
    assert training.train(env, config, tmp_path, resume=True).generation == 2
