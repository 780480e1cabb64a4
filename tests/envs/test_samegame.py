import collections
import functools
import json

import jax
import numpy as np
import pytest
from mcts_jax.envs.samegame import outlook
from scipy import stats

from mcts_jax import initial_states
from mcts_jax.envs import SameGame, read_boards
from tests import plain_samegame as plain

pytestmark = pytest.mark.usefixtures("strict")
KEY = jax.random.key(0)
GAMES = [
    SameGame(1, 1, 1),
    SameGame(1, 32, 2, "blocks"),
    SameGame(32, 1, 2, "none"),
    SameGame(5, 16, 3, "blocks"),
    SameGame(4, 17, 4),
    SameGame(15, 17, 8, "none"),
    SameGame(16, 16, 2),
    SameGame(32, 32, 15),
]


def name(env):
    return f"{env.width}x{env.height}c{env.colors}"


def test_published_games_replay_to_their_scores(data_folder):
    env, grids = SameGame(), read_boards(data_folder / "standard20.txt")
    games = json.loads((data_folder / "solutions.json").read_text())
    assert len(games) == 42
    step = jax.jit(env.step)
    starts = env.from_grids(grids)
    for game in games:
        state, score = starts._replace(board=starts.board[game["position"] - 1]), 0
        for x, y in game["moves"]:
            state, reward = step(state, x * 15 + y)
            score += reward
        assert score == game["score"]


@pytest.mark.parametrize("env", GAMES, ids=name)
def test_moves_agree_with_plain_python(env):
    rng = np.random.default_rng(0)
    grids = rng.integers(env.colors, size=(3, env.height, env.width))
    states, boards = env.from_grids(grids), [plain.from_grid(grid) for grid in grids]
    step, label = jax.jit(jax.vmap(env.step)), jax.jit(jax.vmap(env.canonical_actions))
    to_grids = jax.jit(jax.vmap(env.to_grid))
    for _ in range(min(env.max_steps, 60)):
        expected = np.full((3, env.width, env.height), env.num_actions)
        actions, rewards = np.zeros(3, int), np.zeros(3)
        for i, board in enumerate(boards):
            for (x, y), cells in plain.groups(board).items():
                expected[i][tuple(zip(*cells, strict=True))] = x * env.height + y
            if len(playable := np.flatnonzero(expected[i] < env.num_actions)):
                actions[i] = rng.choice(playable)
                cell = divmod(actions[i], env.height)
                boards[i], rewards[i] = plain.step(board, cell, env.penalty)
        np.testing.assert_array_equal(label(states), expected.reshape(3, -1))
        states, got = step(states, actions)
        np.testing.assert_array_equal(got, rewards)
        assert [plain.from_grid(grid) for grid in np.asarray(to_grids(states))] == boards


@pytest.mark.parametrize(
    ("env", "policy"),
    [*((env, "uniform") for env in GAMES[:5]), (SameGame(), "tabu"), (GAMES[6], "tabu")],
    ids=str,
)
def test_rollouts_replay_in_plain_python(env, policy):
    states = initial_states(env, KEY, 8)
    rollout = jax.jit(functools.partial(env.rollout, policy=policy))
    actions, rewards, lengths, last = jax.device_get(rollout(states, KEY))
    for i, (board, final) in enumerate(
        zip(plain.boards_of(env, states), plain.boards_of(env, last), strict=True)
    ):
        counts = collections.Counter(c for column in board for c in column)
        spared = max(sorted(counts), key=counts.get)
        for t, (x, y) in enumerate(plain.cells_of(env, actions[i], lengths[i])):
            assert (x, y) in plain.groups(board)
            if policy == "tabu" and board[x][y] == spared:
                assert {board[x][y] for x, y in plain.groups(board)} == {spared}
            board, reward = plain.step(board, (x, y), env.penalty)
            assert reward == rewards[i, t]
        assert board == final
        assert not plain.groups(board)
        assert not rewards[i, lengths[i] :].any()


def test_rollouts_are_uniform_over_groups_with_many_corners_and_slow_floods():
    rows = ["00000000", "10101010", "22222220", "33112000", "22222011"]
    grid = np.array([[int(c) for c in row] for row in rows])
    env = SameGame(8, 5, 4)
    states = jax.tree.map(lambda x: x.repeat(8000, 0), env.from_grids([grid]))
    actions, _, lengths, _ = jax.jit(functools.partial(env.rollout, max_steps=1))(states, KEY)
    drawn = collections.Counter(divmod(int(a), 5) for a in np.asarray(actions[:, 0]))
    assert (lengths == 1).all()
    assert set(drawn) == set(plain.groups(plain.from_grid(grid)))
    assert stats.chisquare(list(drawn.values())).pvalue > 0.001


def test_candidates_spare_the_colour_that_the_outlook_gathers():
    """Both colours have four blocks."""
    env = SameGame(4, 2, 2)
    grid = np.array([[0, 1, 1, 0], [0, 1, 1, 0]])
    states = env.from_grids([grid, 1 - grid])
    drawn = env.sample_actions(states, KEY, policy="tabu", count=1)[:, 0]
    spares_the_middle = (drawn != env.action_at(1, 0)).tolist()
    main, *_ = outlook._rank_colors(np.moveaxis(states.board, 0, -1), env.colors)[0]
    assert spares_the_middle == (main == np.array([1, 0])).tolist()


def test_rollouts_start_with_the_given_action():
    env = SameGame(6, 6, 3)
    states = initial_states(env, KEY, 32)
    first = 35 - jax.vmap(env.legal_actions)(states)[:, ::-1].argmax(1)
    actions, *_ = jax.jit(env.rollout)(states, KEY, first_actions=first)
    np.testing.assert_array_equal(actions[:, 0], first)


@pytest.mark.parametrize("env", [SameGame(5, 16, 3), SameGame(4, 17, 7)], ids=name)
def test_symmetric_observation_matches_plain_python(env):
    *_, states = jax.jit(functools.partial(env.rollout, max_steps=12))(
        initial_states(env, KEY, 64), KEY
    )
    expected = np.zeros((64, env.width, env.height, 16))
    for planes, board in zip(expected, plain.boards_of(env, states), strict=True):
        for cell, values in plain.symmetric_planes(board):
            planes[cell] = values
    np.testing.assert_allclose(jax.jit(jax.vmap(env.observe))(states), expected, rtol=1e-6)


def test_symmetric_observation_ignores_colour_names():
    env = SameGame(4, 4, 7)
    grids = np.random.default_rng(1).integers(7, size=(50, 4, 4))
    observe = jax.jit(jax.vmap(env.observe))
    seen = observe(env.from_grids(grids))
    renamed = np.array([3, 5, 0, 6, 1, 2, 4])[grids]
    np.testing.assert_array_equal(seen, observe(env.from_grids(renamed)))
    assert len(np.unique(seen, axis=0)) == 50


def test_one_hot_observation_is_indexed_like_the_actions():
    env = SameGame(2, 2, 2, observation="one-hot")
    seen = jax.vmap(env.observe)(env.from_grids([[[1, -1], [0, 1]]]))
    assert seen.reshape(4, 3).tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 1], [1, 0, 0]]


def test_nested_vmap_and_shared_arguments():
    env = SameGame(4, 4, 2)
    states, actions = initial_states(env, KEY, 3), np.arange(16)
    _, rewards = jax.jit(jax.vmap(jax.vmap(env.step, (None, 0)), (0, None)))(states, actions)
    for board, got in zip(plain.boards_of(env, states), np.asarray(rewards), strict=True):
        for x, y in plain.groups(board):
            assert got[x * 4 + y] == plain.step(board, (x, y))[1]


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ([[0], [-1]], "above an empty"),
        ([[-1, 0]], "empty column"),
        ([[0, 3]], "colour outside"),
        ([[0, 0, 0]], "is 3x1"),
        ([0.5], "not a grid"),
    ],
)
def test_bad_grids_are_refused(grid, cause):
    with pytest.raises(ValueError, match=cause):
        SameGame(2, 2, 3).from_grids([grid])


@pytest.mark.parametrize("option", [{"width": 33}, {"colors": 16}, {"height": 0}, {"penalty": "x"}])
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        SameGame(**option)
