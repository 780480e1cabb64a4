import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from envs import Gomoku, SameGame
from mcts_jax.beam.step import deepen, start_beam
from tests import plain_samegame as plain
from tests import toy_games as toy

KEY = jax.random.key(2)


def test_a_wide_beam_is_exhaustive():
    env = SameGame(4, 4, 3)
    states = mj.initial_states(env, KEY, 12)
    games = jax.device_get(mj.beam_search(env, states, width=128))
    for board, actions, length, score in zip(
        plain.boards_of(env, states), *games.best, strict=True
    ):
        assert (
            plain.replay(board, plain.cells_of(env, actions, length))
            == score
            == plain.optimum(board)
        )


def plain_beam(env, code, width, children):
    beam, best = [(0, code)], -np.inf
    for depth in range(env.max_steps):
        candidates = []
        for score, code in beam:
            moves = [toy.child_code(code, action) for action in env.moves(code, depth)]
            scored = [(score + toy.reward_of(child), child) for child in moves]
            best = max(
                [best, *(total for total, child in scored if not env.moves(child, depth + 1))]
            )
            going = [pair for pair in scored if env.moves(pair[1], depth + 1)]
            candidates += sorted(going, key=promise, reverse=True)[:children]
        by_position = {code: (score, code) for score, code in sorted(candidates)}
        beam = sorted(by_position.values(), key=promise, reverse=True)[:width]
    return best


def promise(pair):
    return pair[0] + 40 * pair[1] / toy.PRIME


def test_a_narrow_beam_equals_plain_python():
    def network(observations):
        return jnp.zeros((len(observations), 0)), 40 * observations[:, 0]

    env, codes = toy.Maze(num_actions=40, max_steps=6), list(range(0, 9000, 100))
    games = mj.beam_search(env, toy.places(codes), width=5, network=network, children=3)
    assert games.best.score.tolist() == [plain_beam(env, code, 5, 3) for code in codes]


def test_moves_that_commute_take_one_slot():
    env = SameGame(4, 2, 4)
    beam = start_beam(env, env.from_grids([[[0, 0, 1, 1], [2, 2, 3, 3]]]), 16)
    step = jax.jit(lambda beam: deepen(env, None, beam, 16, 8)[0])
    beam = step(step(beam))
    boards = plain.boards_of(env, jax.tree.map(lambda x: x[beam.alive], beam.states))
    assert len(boards) == len(set(boards)) == 6


def test_two_player_games_are_refused():
    with pytest.raises(ValueError, match="one player"):
        mj.beam_search(Gomoku(), mj.initial_states(Gomoku(), KEY, 1), width=2)


def test_the_summary_counts_what_plain_python_counts():
    env = SameGame(9, 7, 4, observation="summary")
    states = mj.initial_states(env, KEY, 20)
    counts = np.square(3 * np.asarray(jax.jit(jax.vmap(env.observe))(states))[:, :10]).round()
    for board, seen in zip(plain.boards_of(env, states), counts, strict=True):
        grouped = [board[x][y] for cells in plain.groups(board).values() for x, y in cells]
        blocks = [color for column in board for color in column]
        ranked = [*sorted(range(4), key=blocks.count, reverse=True), None]
        assert list(seen[:5]) == [blocks.count(color) for color in ranked]
        assert list(seen[5:]) == [blocks.count(color) - grouped.count(color) for color in ranked]
