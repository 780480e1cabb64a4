"""NRPA, annealing and the portfolio."""

import dataclasses
import math
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from benchmarks.problems import PROBLEMS, MaxCut, SetCover, Tardiness
from mcts_jax.environment.instance import with_instance, without_instance
from mcts_jax.envs import Gomoku, SameGame
from mcts_jax.play import start_games
from mcts_jax.search.moves.rollout import play_out
from mcts_jax.solvers.protocol import task_of
from mcts_jax.solvers.sequences.nrpa import NRPA
from mcts_jax.solvers.sequences.plans import Plans, play_plans
from tests import plain_samegame as plain
from tests import toy_games as toy

KEY = jax.random.key(5)
CODES = [11, 222, 3333, 4444]
WAS_LEGAL = []


def optima(problem, states):
    states = jax.device_get(states)
    count = len(jax.tree.leaves(states)[0])
    return [PROBLEMS[problem][1](jax.tree.map(lambda x, n=n: x[n], states)) for n in range(count)]


@pytest.mark.parametrize(
    ("problem", "env"),
    [("tardiness", Tardiness(5)), ("set-cover", SetCover(6, 5)), ("max-cut", MaxCut(7))],
)
def test_the_exact_solvers_agree_with_an_exhaustive_beam(problem, env):
    states = mj.initial_states(env, KEY, 3)
    found = mj.beam_search(env, states, width=128).best.score
    np.testing.assert_allclose(found, optima(problem, states), rtol=1e-5)


@pytest.mark.parametrize("search", [mj.nrpa, mj.anneal])
def test_a_small_game_is_solved_by_a_game_that_replays(search):
    env = toy.Maze(max_steps=4)
    options = {"iterations": 20, "alpha": 0.05} if search is mj.nrpa else {"iterations": 400}
    games = search(env, toy.places(CODES), KEY, **options)
    assert (games.simulations == 6400).all()
    for code, actions, length, score in zip(CODES, *jax.device_get(games.best), strict=True):
        assert env.replay(code, actions[:length]) == score == env.optimum(code)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_annealing_finds_the_best_of_half_a_billion_orders_at_any_scale(scale):
    env = Tardiness(12)
    states = mj.initial_states(env, KEY, 4)
    states = states._replace(weight=scale * states.weight)
    found = mj.anneal(env, states, KEY, iterations=1000).best.score
    np.testing.assert_allclose(found, optima("tardiness", states), rtol=1e-4)


def test_annealing_keeps_a_solution_that_it_is_given():
    env = toy.Maze(max_steps=4)
    known = mj.beam_search(env, toy.places(CODES), width=256).best
    found = mj.anneal(env, toy.places(CODES), KEY, iterations=1, playouts=1, solution=known)
    assert found.best.score.tolist() == [env.optimum(code) for code in CODES]


def test_nrpa_beats_as_many_playouts_that_learn_nothing():
    env = Tardiness(14)
    states = mj.initial_states(env, KEY, 8)
    learnt, blind = (
        mj.nrpa(env, states, KEY, iterations=15, alpha=x).best.score for x in (1.0, 0.0)
    )
    best = np.array(optima("tardiness", states))
    assert (best - learnt).mean() < (best - blind).mean() / 5


@dataclasses.dataclass(frozen=True)
class CodedMaze(toy.Maze):
    def move_codes(self, state):
        return toy.child_code(state.code, jnp.arange(self.num_actions)) % 5


def test_an_adaptation_equals_rosins_in_plain_python():
    env, code, alpha = CodedMaze(max_steps=5), 222, 0.7

    def network(observations):
        return jnp.tile(jnp.log(jnp.arange(1.0, 5)), (len(observations), 1)), observations[:, 0]

    game = mj.beam_search(env, toy.places([code]), width=2).best
    search, expected = NRPA(network=network, alpha=alpha), defaultdict(float)
    weights = search._start(env, game).weights[:, 0]
    task = task_of(env, start_games(env, toy.places([code])))
    for _ in range(2):
        weights = search._adapted(env, task, weights, game, KEY)
        old, now = expected.copy(), code
        for depth, played in enumerate(game.actions[0, : game.length[0]].tolist()):
            codes = {action: toy.child_code(now, action) % 5 for action in env.moves(now, depth)}
            odds = {action: (action + 1) * math.exp(old[x]) for action, x in codes.items()}
            for action, x in codes.items():
                expected[x] += alpha * ((action == played) - odds[action] / sum(odds.values()))
            now = toy.child_code(now, played)
    found = np.sort(weights[0][weights[0] != 0])
    np.testing.assert_allclose(found, sorted(filter(None, expected.values())), atol=1e-5)


def test_a_level_starts_again_from_the_weights_above_it():
    env, search = toy.Maze(), NRPA(level=2, playouts=1, _iterations=9)
    task, effort = task_of(env, start_games(env, toy.places(CODES))), mj.solvers.Effort(1, 1e9, 0)
    step = jax.jit(lambda state: search.step(env, task, state, effort)[0])
    state = step(step(search.init(env, task, KEY)))
    early = state.memory
    assert early.calls[0].tolist() == [2, 0] and not early.weights[:, 1].any()
    late = step(state).memory
    assert late.calls[0].tolist() == [0, 1] and late.weights.any()
    assert (late.weights[:, 0] == late.weights[:, 1]).all()
    assert (
        not late.best.found[:, 0].any() and (late.best.score[:, 1] >= early.best.score[:, 0]).all()
    )


def test_a_samegame_move_keeps_its_code_while_its_group_stays():
    env = SameGame(6, 6, 3)
    boards = plain.boards_of(env, mj.initial_states(env, KEY, 1))
    boards += [plain.step(boards[0], cell)[0] for cell in plain.groups(boards[0])]
    states = mj.initial_states(env, KEY, 1)
    first = jax.tree.map(lambda x: x[0], states)
    actions = jnp.array([0] + [env.action_at(*cell) for cell in plain.groups(boards[0])])
    after = jax.vmap(env.step, (None, 0))(first, actions)[0]
    codes = np.asarray(
        jax.vmap(env.move_codes)(after._replace(board=after.board.at[0].set(first.board)))
    )
    moves = [
        ((frozenset(cells), board[x][y]), codes[number, env.action_at(x, y)])
        for number, board in enumerate(boards)
        for (x, y), cells in plain.groups(board).items()
    ]
    assert len(moves) > len(set(moves)) == len(dict(moves)) == len({code for _, code in moves})


@pytest.mark.parametrize("search", [mj.nrpa, mj.anneal])
def test_bad_input_is_explained(search):
    with pytest.raises(ValueError, match="one player"):
        search(Gomoku(), mj.initial_states(Gomoku(), KEY, 1), KEY, iterations=1)
    with pytest.raises(ValueError, match="iterations must be at least 1"):
        search(toy.Maze(), toy.places(CODES), KEY, iterations=0)
    with pytest.raises(ValueError, match="playouts must be at least 1"):
        search(toy.Maze(), toy.places(CODES), KEY, iterations=1, playouts=0)


def test_a_plan_is_followed_and_its_illegal_moves_wait_or_are_replaced():
    @dataclasses.dataclass(frozen=True)
    class Dressing:
        """Each action is played once, and 3 only after 0."""

        num_actions: int = 4
        max_steps: int = 4

        def init(self, key):
            return jnp.zeros(4, bool)

        def legal_actions(self, is_on):
            return ~is_on & (is_on[0] | (jnp.arange(4) != 3))

        def step(self, is_on, action):
            return is_on.at[action].set(True), jnp.float32(action * is_on.sum())

    actions = jnp.array([[2, 0, 3, 1], [3, 1, 0, 2], [2, 0, 3, 1], [1, 2, -1, -1]], jnp.int32)
    is_forbidden = jnp.zeros((4, 4), bool).at[2, 2].set(True)
    plans = Plans(actions, is_forbidden, waits=jnp.array([False, True, False, False]))
    states, steps_left = jnp.zeros((4, 4), bool), jnp.full(4, 4, jnp.int32)
    games = play_plans(Dressing(), states, steps_left, plans, jnp.uint32(0)).solution
    assert games.actions.tolist() == [[2, 0, 3, 1], [1, 0, 3, 2], [2, 0, 1, 3], [1, 2, 0, 3]]
    assert games.score.tolist() == (games.actions * np.arange(4)[None]).sum(1).tolist()


def test_the_instance_is_what_no_move_changes():
    env = SetCover(6, 5)
    states = mj.initial_states(env, KEY, 2)
    changing = without_instance(env, states)
    assert [x is None for x in changing] == [True, True, False]
    assert all(x is y for x, y in zip(with_instance(changing, states), states, strict=True))


@dataclasses.dataclass(frozen=True)
class StrictCover(SetCover):
    def step(self, cover, bought):
        jax.debug.callback(WAS_LEGAL.append, self.legal_actions(cover)[bought])
        return super().step(cover, bought)


def test_playouts_of_any_length_show_the_game_only_legal_moves_and_keep_their_own_ends():
    env = StrictCover(12, 8)
    states = mj.initial_states(env, KEY, 9)
    states = states._replace(is_covered=jnp.arange(8)[None] >= jnp.arange(9)[:, None])
    legal = jax.vmap(env.legal_actions)(states)
    games = play_out(
        env, states, legal, KEY, "uniform", None, max_steps=8, steps_left=jnp.full(9, 8)
    )
    jax.effects_barrier()
    assert games.length[0] == 0 and len(set(games.length.tolist())) > 2
    assert WAS_LEGAL and all(WAS_LEGAL)
    assert games.last_states.is_covered.all() and (games.last_states.cost == states.cost).all()
    for cost, actions, length, rewards in zip(
        states.cost, games.actions, games.length, games.rewards, strict=True
    ):
        assert rewards.sum() == pytest.approx(-cost[actions[:length]].sum())


@pytest.mark.slow
def test_the_default_for_a_problem_of_ones_own_is_the_portfolio():
    env = Tardiness(8)
    states = mj.initial_states(env, KEY, 11)
    result = mj.solve(env, states, seconds=0.3, record=True)
    assert result.method == "portfolio" and "beam" in result.record.title
    np.testing.assert_allclose(result.solution.score, optima("tardiness", states), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["beam", "rollout-beam", "nrpa", "annealing"])
def test_samegame_is_solved_in_seconds_by_games_that_replay(method):
    env = SameGame(9, 9, 4, penalty="blocks")
    states = mj.initial_states(env, KEY, 2)
    result = mj.solve(env, states, method=method, seconds=1.5)
    for board, *game, score in zip(plain.boards_of(env, states), *result.solution, strict=True):
        assert plain.replay(board, plain.cells_of(env, *game), "blocks") == score > 0
