"""What a game may give to training: planes, symmetries and auxiliary targets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mcts_jax.envs.samegame.features import _OFFSETS

import mcts_jax as mj
from mcts_jax.envs import Gomoku, NoGo, SameGame
from mcts_jax.training import PolicyAndValue, objectives
from tests import plain_samegame as plain

KEY = jax.random.key(0)


def random_games(env, count):
    """[G T] positions, actions and whether they were played, and the last states."""

    def move(state, key):
        legal = env.legal_actions(state)
        action = jax.random.categorical(key, jnp.where(legal, 0.0, -1e9))
        after = jax.lax.cond(legal.any(), lambda: env.step(state, action)[0], lambda: state)
        return after, (state, action, legal.any())

    def game(key):
        last, moves = jax.lax.scan(move, env.init(key), jax.random.split(key, env.max_steps))
        return *moves, last

    return jax.jit(jax.vmap(game))(jax.random.split(KEY, count))


def at_move(positions, number):
    return jax.tree.map(lambda x: x[:, number], positions)


def plain_fates(board, cells):
    """For each block, (n − 2)² / n if it leaves in a group of n, and whether it is left over."""
    names = [[(x, y) for y in range(len(column))] for x, column in enumerate(board)]
    fates = {name: (0, 1) for column in names for name in column}
    for cell in cells:
        group = plain.groups(board)[cell]
        leaving = {names[x][y] for x, y in group}
        fates |= dict.fromkeys(leaving, ((len(group) - 2) ** 2 / len(group), 0))
        names = [kept for column in names if (kept := [x for x in column if x not in leaving])]
        board, _ = plain.step(board, cell)
    return fates


def test_each_block_is_followed_to_its_fate():
    env = SameGame(5, 4, 3)
    positions, actions, valid, _ = games = random_games(env, 12)
    targets = np.asarray(jax.jit(lambda: objectives.targets_of(env, *games))(), float)
    for move in (0, 2):
        for game, board in enumerate(plain.boards_of(env, at_move(positions, move))):
            cells = plain.cells_of(env, actions[game], int(valid[game].sum()))[move:]
            expected = np.zeros((5, 4, 2))
            for cell, fate in plain_fates(board, cells).items():
                expected[cell] = np.multiply(fate, (3 / 20, 1))
            np.testing.assert_allclose(targets[game, move].reshape(5, 4, 2), expected, atol=2e-3)


def test_planes_compare_each_block_with_those_around_it():
    env = SameGame(6, 5, 3, observation="planes")
    states = at_move(random_games(SameGame(6, 5, 3), 4)[0], 2)
    observed = np.asarray(jax.jit(jax.vmap(env.observe))(states))
    for board, planes in zip(plain.boards_of(env, states), observed, strict=True):
        color = {(x, y): c for x, column in enumerate(board) for y, c in enumerate(column)}
        expected = np.zeros_like(planes)
        for (x, y), first_planes in plain.symmetric_planes(board):
            matches = [color.get((x + dx, y + dy)) == color[x, y] for dx, dy in _OFFSETS]
            expected[x, y] = first_planes + matches
        np.testing.assert_allclose(planes, expected, atol=1e-6)


@pytest.mark.parametrize("env", [SameGame(5, 4, 3), Gomoku(4, 3), NoGo(4)], ids=str)
def test_an_image_of_a_game_goes_as_the_game_did(env):
    positions, actions, valid, _ = random_games(env, 16)

    def both_moves(state, action, key):
        """The image of the position after a move, and the image's own move."""
        image, source = env.random_symmetry(state, key)
        after, reward = env.step(state, action)
        image_after, image_reward = env.step(image, jnp.argmax(source == action))
        expected = env.random_symmetry(after, key)[0]
        seen = [(env.observe(x), env.legal_actions(x)) for x in (expected, image_after)]
        return (reward, seen[0]), (image_reward, seen[1]), source

    def of_game(states, actions, key):
        return jax.vmap(both_moves, (0, 0, None))(states, actions, key)

    keys = jax.random.split(KEY, 16)
    expected, ours, sources = jax.jit(jax.vmap(of_game))(positions, actions, keys)
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x[valid], y[valid]), ours, expected)
    assert len(np.unique(sources[:, 0], axis=0)) > 1


def test_targets_follow_a_position_into_its_mirror_image():
    env = SameGame(5, 1, 2)
    states = env.from_grids([np.array([[0, 0, 1, 1, 1]])] * 8)
    targets = {
        "value": jnp.ones(8),
        "policy": jnp.tile(jnp.array([0.25, 0, 0.75, 0, 0]), (8, 1)),
        "auxiliary": jnp.tile(jnp.arange(5.0)[:, None], (8, 1, 2)),
    }
    objective = PolicyAndValue(symmetries=True)
    images, turned = jax.jit(lambda: objective.augmented(env, states, targets, KEY))()
    found = zip(plain.boards_of(env, images), turned["policy"], turned["auxiliary"], strict=True)
    assert {(board[0], tuple(x.tolist()), y[0, 0].item()) for board, x, y in found} == {
        ((0,), (0.25, 0, 0.75, 0, 0), 0),
        ((1,), (0.75, 0, 0, 0.25, 0), 4),
    }


@pytest.mark.parametrize("name", ["TSP-v1", "CVRP-v1"])
def test_a_map_has_eight_images_with_the_same_distances(name):
    env = mj.adapters.JumanjiGame(name, size=5)
    state = jax.jit(env.init)(KEY)
    images, sources = jax.jit(jax.vmap(env.random_symmetry, (None, 0)))(
        state, jax.random.split(KEY, 64)
    )
    places = np.array([state.game.coordinates, *images.game.coordinates])
    distances = np.linalg.norm(places[:, None] - places[:, :, None], axis=-1)
    assert np.ptp(distances, axis=0).max() < 1e-6 and len(np.unique(places, axis=0)) == 8
    assert (np.array(sources) == np.arange(env.num_actions)).all()


def test_a_structured_tour_marks_where_it_began_and_where_it_is():
    env = mj.adapters.JumanjiGame("TSP-v1", observation="structured")

    def after_two_moves():
        state = env.step(env.step(env.init(KEY), 7)[0], 3)[0]
        return state.game.coordinates, env.observe(state)

    coordinates, seen = jax.jit(after_two_moves)()
    np.testing.assert_array_equal(seen["coordinates"], coordinates)
    assert [np.flatnonzero(seen[x]).tolist() for x in ("start", "position")] == [[7], [3]]
    assert np.flatnonzero(~seen["action_mask"]).tolist() == [3, 7]


class WrongWayRound(Gomoku):
    def random_symmetry(self, state, key):
        image, source = super().random_symmetry(state, key)
        return image, jnp.argsort(source)


class TargetsOfNoShape(Gomoku):
    def auxiliary_targets(self, state):
        return state.stones.sum()


@pytest.mark.parametrize(
    ("game", "problem"),
    [(WrongWayRound, "the equivalent action"), (TargetsOfNoShape, r"\[F\] or \[num_actions, F\]")],
)
def test_a_faulty_aid_is_named(game, problem):
    with pytest.raises(mj.EnvironmentProblem, match=problem):
        mj.check_environment(game(3, 3))


def plain_survivors(grid, spared_at_first):
    """The cells, as (x, y), that outlast the gathering of colour 0, and the whole cascade."""
    columns = [[(color, (x, y)) for y, color in enumerate(row)] for x, row in enumerate(grid)]
    survivors = []
    for spared in [{0, spared_at_first}] * 3 + [{0}] * 2 + [set()] * 3:
        colors = {(x, y): c for x, row in enumerate(columns) for y, (c, _) in enumerate(row)}

        def stays(x, y, colors=colors, spared=spared):
            near = (colors.get(at) for at in ((x - 1, y), (x + 1, y), (x, y - 1), (x, y + 1)))
            return colors[x, y] in spared or colors[x, y] not in near

        columns = [[b for y, b in enumerate(row) if stays(x, y)] for x, row in enumerate(columns)]
        if [] in columns:  # a round closes one gap
            columns.remove([])
        survivors.append({cell for row in columns for _, cell in row})
    return survivors[4], survivors[-1]


def test_the_planes_of_fates_mark_the_blocks_that_outlast_a_cascade():
    env, generator = SameGame(7, 5, 4, observation="fates"), np.random.default_rng(0)
    blocks = np.repeat(np.arange(4), [12, 10, 7, 6])
    grids = [generator.permutation(blocks).reshape(7, 5) for _ in range(30)]
    seen = jax.jit(jax.vmap(env.observe))(env.from_grids([x.T[::-1] for x in grids]))
    for grid, planes in zip(grids, np.asarray(seen), strict=True):
        for spared in (0, 1):
            gathered, others, _, left = np.moveaxis(planes[..., 40 + 4 * spared :][..., :4], 2, 0)
            marked = tuple(
                set(map(tuple, np.argwhere(x).tolist())) for x in (gathered + others, left)
            )
            assert marked == plain_survivors(grid.tolist(), spared)
            assert set(grid[gathered > 0]) == {0}
