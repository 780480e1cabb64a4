"""Self-play for a training loop of the user's own, and the example that uses it."""

import jax
import numpy as np
import pytest

import mcts_jax as mj
from examples import alphazero
from mcts_jax import algorithms
from mcts_jax.envs import Gomoku
from tests.search.test_in_jax import KEY, Wander, network


@pytest.mark.parametrize(
    ("env", "search"),
    [(Wander(), algorithms.pv_mcts(network)), (Gomoku(size=3, line=3), algorithms.uct())],
)
def test_self_play_records_real_games_and_starts_new_ones(env, search):
    games, parts = mj.start_games(env, mj.initial_states(env, KEY, 3)), []
    for key in jax.random.split(KEY):
        options = {"num_simulations": 6, "num_moves": 10, "sampled_moves": 2}
        games, moves = mj.play_moves(env, games, key, search, **options)
        parts.append(moves)
    moves = jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)
    after, rewards = jax.jit(jax.vmap(jax.vmap(env.step)))(moves.states, moves.action)
    legal, legal_after = map(jax.jit(jax.vmap(jax.vmap(env.legal_actions))), (moves.states, after))
    assert moves.is_last.sum(1).min() >= 2 and not moves.policy[~legal].any()

    for lane in range(3):
        score, length, side = 0.0, 0, 1
        for move, action in enumerate(moves.action[lane]):
            if legal[lane, move].any():
                assert legal[lane, move, action] and moves.reward[lane, move] == rewards[lane, move]
                score, length = score + side * rewards[lane, move], length + 1
                is_last = not legal_after[lane, move].any() or length == env.max_steps
            else:
                is_last = action == mj.NO_ACTION
            turn = -1 if isinstance(env, Gomoku) else 1
            assert (moves.score[lane, move], moves.is_last[lane, move]) == (score, is_last)
            assert moves.discount[lane, move] == (0 if is_last else turn)
            score, length, side = (0.0, 0, 1) if is_last else (score, length, side * turn)
    for played, recorded in zip(*map(jax.tree.leaves, (after, moves.states)), strict=True):
        goes_on = ~moves.is_last[:, :-1]
        np.testing.assert_array_equal(played[:, :-1][goes_on], recorded[:, 1:][goes_on])


@pytest.mark.slow
def test_the_alphazero_example_learns_under_each_seed():
    scores = alphazero.main(seeds=2, rounds=80)
    assert (scores[:, -1] > scores[:, 0] + 50).all() and (scores[0] != scores[1]).all()
