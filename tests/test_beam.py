import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from envs import Gomoku, SameGame
from mcts_jax.beam.expansion import expand
from mcts_jax.beam.step import deepen, start_beam
from mcts_jax.training import load_model
from mcts_jax.training.greedy_play import lambda_returns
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
            candidates += sorted(going, key=q, reverse=True)[:children]
        by_position = {code: (score, code) for score, code in sorted(candidates)}
        beam = sorted(by_position.values(), key=q, reverse=True)[:width]
    return best


def q(pair):
    return pair[0] + 40 * pair[1] / toy.PRIME


def test_a_narrow_beam_equals_plain_python():
    def network(observations):
        return None, 40 * observations[:, 0]

    env, codes = toy.Maze(num_actions=40, max_steps=6), list(range(0, 9000, 100))
    games = mj.beam_search(env, toy.places(codes), network, width=5, children=3)
    assert games.best.score.tolist() == [plain_beam(env, code, 5, 3) for code in codes]


def test_moves_that_commute_take_one_slot():
    env = SameGame(4, 2, 4)
    beam = start_beam(env, env.from_grids([[[0, 0, 1, 1], [2, 2, 3, 3]]]), 16)
    step = jax.jit(
        lambda beam: deepen(env, beam, expand(env, None, beam.states, beam.alive, keep=8))
    )
    beam = step(step(beam))
    boards = plain.boards_of(env, jax.tree.map(lambda x: x[beam.alive], beam.states))
    assert len(boards) == len(set(boards)) == 6


def test_two_player_games_are_refused():
    with pytest.raises(ValueError, match="one player"):
        mj.beam_search(Gomoku(), mj.initial_states(Gomoku(), KEY, 1), width=2)


def test_effort_is_spent_on_the_first_slots_over_several_passes(monkeypatch):
    for module in ("beam.expansion", "search.successors"):
        monkeypatch.setattr(f"mcts_jax.{module}.CPU_LANES", 4)
    env, codes = toy.Maze(num_actions=9), list(range(11))
    alive, states = jnp.arange(11) != 1, toy.places(codes)
    moves = [len(env.moves(code, 0)) * (code != 1) for code in codes]
    run = jax.jit(
        lambda effort: expand(env, None, states, alive, keep=1, max_moves=effort, at_least=3)
    )
    for effort, slots in ((0, 3), (sum(moves[:6]), 6), (sum(moves[:6]) + 1, 7), (999, 11)):
        onward, _, tried = run(effort)
        assert tried.tolist() == moves[:slots] + [0] * (11 - slots)
    best = max(toy.reward_of(toy.child_code(10, action)) for action in env.moves(10, 0))
    assert onward.q[10, 0] == best


def test_lambda_returns_by_hand():
    valid = jnp.array([[True, True], [True, False], [True, False], [False, False]])
    rewards = jnp.array([[1.0, 7], [2, 0], [4, 0], [0, 0]])
    q_values = jnp.where(valid, 100.0, -jnp.inf)
    targets = lambda_returns(valid, rewards, q_values, jnp.array([-8.0, -1]), 0.75)
    assert targets.tolist() == [[25 + 0.75 * (1 + 23.5), 6], [23.5, 0], [-4, 0], [0, 0]]


def plain_cascade(board, rounds, spared):
    """Each round takes every group at once, and closes one empty column."""
    for _ in range(rounds):
        gone = {
            (x, y)
            for cells in plain.groups(board).values()
            for x, y in cells
            if board[x][y] not in spared
        }
        board = [
            [c for y, c in enumerate(col) if (x, y) not in gone] for x, col in enumerate(board)
        ]
        if [] in board:
            board.remove([])
    return board


@pytest.mark.parametrize("shape", [(9, 7, 4), (4, 20, 7)])
def test_the_outlook_counts_what_plain_python_counts(shape):
    env = SameGame(*shape, observation="outlook")
    states = mj.initial_states(env, KEY, 30)
    features = np.asarray(jax.jit(jax.vmap(env.observe))(states))
    for board, seen in zip(plain.boards_of(env, states), features, strict=True):
        counts = np.square(2 * (seen[:48] + 1)).round()
        blocks = [color for column in board for color in column]
        ranked = sorted(range(7), key=lambda color: (blocks.count(color), color), reverse=True)
        assert list(counts[:5]) == [blocks.count(color) for color in ranked[:5]]
        for cascade, (_, others, *_, left, _) in enumerate(counts[26:].reshape(-1, 2).T):
            after = plain_cascade(board, 3, (ranked[0], ranked[cascade]))
            after = plain_cascade(after, 2, ranked[:1])
            assert others == sum(map(len, after)) - blocks.count(ranked[0])
            assert left == sum(map(len, plain_cascade(after, 3, ())))


@pytest.mark.parametrize("side", [7, 10, 15])
def test_a_shipped_network_guides_a_beam_far_better_than_the_score_alone(side):
    env = SameGame(10, 10, observation="outlook")
    states, model = mj.initial_states(env, KEY, 16), load_model(f"samegame-{side}x{side}")
    assert model.game["width"] == side
    guided, blind = (mj.beam_search(env, states, x, width=8) for x in (model.network, None))
    assert guided.best.score.mean() > blind.best.score.mean() + 300
