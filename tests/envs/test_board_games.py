import functools
import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mcts_jax.envs.gomoku import Gomoku
from mcts_jax.envs.nogo import NoGo

from tests.conftest import enable_x64

GAMES = [NoGo(2), NoGo(5), NoGo(), Gomoku(3, 3), Gomoku(6, 4), Gomoku()]


def points(game):
    return list(itertools.product(range(game.size), repeat=2))


def liberties(game, stones, start):
    """`stones` maps each occupied (row, column) to its player."""
    chain, free = [start], set()
    for y, x in chain:
        for point in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if point not in stones and min(point) >= 0 and max(point) < game.size:
                free.add(point)
            elif stones.get(point) == stones[start] and point not in chain:
                chain.append(point)
    return len(free)


def has_line(game, stones):
    return any(
        all(stones.get((y + n * dy, x + n * dx)) == player for n in range(game.line))
        for (y, x), player in stones.items()
        for dy, dx in ((0, 1), (1, 0), (1, 1), (1, -1))
    )


def plain_moves(game, stones, player):
    empty = [point for point in points(game) if point not in stones]
    if isinstance(game, Gomoku):
        return [] if has_line(game, stones) else empty

    def all_breathe(y, x):
        after = {**stones, (y, x): player}
        near = ((y, x), (y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1))
        return all(liberties(game, after, point) for point in near if point in after)

    return [point for point in empty if all_breathe(*point)]


def plain_planes(game, stones, player, moves):
    def planes(point):
        owners = [stones.get(point) == player, stones.get(point) == 1 - player]
        if isinstance(game, Gomoku):
            return [*owners, point not in stones]
        return [*owners, point in moves, point in stones and liberties(game, stones, point) == 1]

    return np.array([planes(p) for p in points(game)], np.float32).reshape(game.size, game.size, -1)


@functools.cache
def stepper(game):
    return jax.jit(game.step)


def play(game, actions):
    state, rewards = game.init(jax.random.key(0)), []
    for action in actions:
        state, reward = stepper(game)(state, action)
        rewards.append(float(reward))
    return state, rewards


@pytest.mark.parametrize("game", GAMES, ids=str)
def test_random_games_match_plain_python(game):
    look = jax.jit(lambda s: (game.legal_actions(s), game.player(s), game.observe(s)))
    for seed in range(300 // game.num_actions):
        choose, stones, state = random.Random(seed).choice, {}, game.init(jax.random.key(0))
        moves = plain_moves(game, stones, 0)
        while True:
            player = len(stones) % 2
            legal, mover, planes = look(state)
            assert legal.tolist() == [point in moves for point in points(game)]
            assert int(mover) == player
            np.testing.assert_array_equal(
                planes, plain_planes(game, stones, player, moves), strict=True
            )
            if not moves:
                break
            row, column = choose(moves)
            stones[row, column] = player
            state, reward = stepper(game)(state, row * game.size + column)
            moves = plain_moves(game, stones, 1 - player)
            assert float(reward) == (has_line(game, stones) if hasattr(game, "line") else not moves)
        assert len(stones) <= game.max_steps


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("game", [NoGo(), Gomoku()], ids=str)
def test_batched_steps_keep_their_types_under_strict_promotion(game, x64):
    with enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        states = jax.eval_shape(jax.vmap(game.init), jax.random.split(jax.random.key(0), 3))
        next_states, rewards = jax.eval_shape(jax.vmap(game.step), states, jnp.arange(3))
        assert next_states == states
        assert rewards.dtype == jax.eval_shape(jax.vmap(game.observe), states).dtype == jnp.float32


def test_nogo_forbids_capture_and_suicide():
    game = NoGo(5)
    state, _ = play(game, [1, 0, 19, 12, 23])
    assert not game.legal_actions(state)[24]  # player 1 would have no liberty in that corner
    state, _ = play(game, [1, 0, 19, 12, 23, 13])
    assert game.legal_actions(state)[24]
    assert not game.legal_actions(state)[5]  # player 0 would capture the stone on 0


def test_nogo_states_do_not_depend_on_the_order_of_moves():
    first, _ = play(NoGo(5), [0, 20, 1, 21, 2])
    second, _ = play(NoGo(5), [2, 21, 0, 20, 1])
    assert all(map(np.array_equal, first, second))


def test_a_gomoku_line_does_not_wrap_and_may_be_too_long():
    assert not any(play(Gomoku(), [7, 72, 8, 74, 9, 76, 10, 78, 11])[1])
    assert play(Gomoku(), [0, 72, 1, 74, 2, 76, 4, 78, 5, 80, 3])[1] == [0] * 10 + [1]


@pytest.mark.parametrize("make", [lambda: NoGo(1), lambda: Gomoku(4, 5), lambda: Gomoku(4, 0)])
def test_impossible_sizes_are_refused(make):
    with pytest.raises(ValueError, match="must be from"):
        make()
