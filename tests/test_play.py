"""Whole games."""

import jax
import numpy as np
import pytest
from scipy import stats

import mcts_jax as mj
from mcts_jax import algorithms
from mcts_jax.envs import Gomoku, SameGame
from tests import plain_samegame as plain

KEY = jax.random.key(1)


def replayed_scores(env, states, solution):
    boards, (actions, lengths, _) = plain.boards_of(env, states), jax.device_get(solution)
    cells = [plain.cells_of(env, *game) for game in zip(actions, lengths, strict=True)]
    return np.array([plain.replay(*game) for game in zip(boards, cells, strict=True)])


@pytest.mark.slow
def test_plain_search_finds_the_optimum_of_small_boards():
    env = SameGame(5, 5, 3)
    states = mj.initial_states(env, KEY, 40)
    games = mj.play_games(env, states, KEY, algorithms.mcts(c=30.0), num_simulations=2000)
    np.testing.assert_array_equal(games.best.score, replayed_scores(env, states, games.best))
    optima = [plain.optimum(board) for board in plain.boards_of(env, states)]
    assert np.mean(np.asarray(games.best.score) == optima) >= 0.95


@pytest.mark.parametrize("keep_tree", [False, True])
@pytest.mark.slow
@pytest.mark.usual_cases("True")
def test_the_best_game_is_remembered_whatever_is_played(keep_tree):
    env = SameGame(6, 6, 3)
    states = mj.initial_states(env, KEY, 32)
    algorithm = algorithms.uct(keep_tree=keep_tree, leaves=2)
    games = mj.play_games(env, states, KEY, algorithm, num_simulations=10)
    for solution in (games.best, games.played):
        np.testing.assert_array_equal(solution.score, replayed_scores(env, states, solution))
    assert (games.best.score >= games.played.score).all()
    assert (games.best.score > games.played.score).any()
    np.testing.assert_array_equal(games.simulations, 10 * games.played.length)


@pytest.mark.slow
def test_good_players_draw_at_tic_tac_toe_and_beat_a_poor_one():
    env, strong = Gomoku(3, 3), mj.Player(algorithms.uct(), 1000)
    even = mj.play_match(env, KEY, strong, strong, games=16)
    assert (even.wins, even.draws, even.losses) == (0, 16, 0)
    uneven = mj.play_match(env, KEY, strong, mj.Player(algorithms.uct(), 1), games=16)
    assert uneven.wins >= 12 and uneven.losses == 0


def test_match_statistics():
    match = mj.Match(wins=70, draws=10, losses=20)
    assert match.win_rate == 0.75
    assert match.elo == pytest.approx(190.85, abs=0.01)
    wilson = stats.binomtest(81, 263).proportion_ci(0.99, "wilson")
    assert mj.Match(81, 0, 182).interval(0.99) == pytest.approx(wilson)
    assert mj.Match(5, 0, 0).elo == float("inf")


def test_a_board_that_is_dealt_without_a_move_has_its_penalty():
    env = mj.envs.SameGame(4, 2, 2)
    states = env.from_grids(mj.envs.parse_boards("RGRG\nGRGR"))
    assert mj.beam_search(env, states, width=1).best.score == -2 * (4 - 2) ** 2
