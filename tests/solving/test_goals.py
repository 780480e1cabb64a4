"""Goals, infeasible positions, heuristics, and the floor of greedy play."""

import dataclasses
import itertools
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax.cli.main import main
from mcts_jax.envs import SameGame
from tests.toy_games import Maze

COINS = (7, 5, 3)


class Purse(NamedTuple):
    owed: jax.Array


@dataclasses.dataclass(frozen=True)
class Change:
    """Pays a sum exactly with the fewest coins. By its rewards alone, overpaying is as good."""

    num_actions: int = 3
    max_steps: int = 4

    def init(self, key):
        return Purse(jax.random.randint(key, (), 1, 12, jnp.int32))

    def legal_actions(self, state):
        return jnp.ones(3, bool)

    def step(self, state, action):
        return Purse(state.owed - jnp.array(COINS, jnp.int32)[action]), jnp.float32(-1)

    def is_goal(self, state):
        return state.owed == 0

    def is_infeasible(self, state):
        return state.owed < 0


def fewest_coins(owed):
    ways = (x for count in range(5) for x in itertools.product(COINS, repeat=count))
    return next((len(coins) for coins in ways if sum(coins) == owed), None)


OWED = [0, -2, 4, 9, 11, 16, 28, 29]  # the last needs five coins, which is past the horizon
PURSES = Purse(np.array(OWED, np.int32))


@pytest.mark.parametrize("method", [None, "beam", "rollout-beam", "nrpa", "annealing"])
def test_every_search_prefers_a_success_and_reports_true_scores(method):
    seen = []
    result = mj.solve(
        Change(), PURSES, simulations=512, method=method, progress=False, callback=seen.append
    )
    fewest = [fewest_coins(owed) for owed in OWED]
    assert result.solved.tolist() == [count is not None for count in fewest]
    for owed, count, actions, length, score in zip(OWED, fewest, *result.solution, strict=True):
        assert score == -length
        if count is not None:
            assert (length, sum(COINS[x] for x in actions[:length])) == (count, owed)
    assert seen[-1].solved.tolist() == result.solved.tolist()
    assert seen[-1].solution.score.tolist() == result.solution.score.tolist()
    assert result.history == ()


def test_failures_are_ranked_by_leftover():
    @dataclasses.dataclass(frozen=True)
    class NearestChange(Change):
        def leftover(self, state):
            return jnp.abs(state.owed)

    purses = Purse(np.array([4, 33], np.int32))
    result = mj.solve(NearestChange(), purses, simulations=64, method="beam", progress=False)
    paid = [sum(COINS[x] for x in row[:n]) for row, n in zip(*result.solution[:2], strict=True)]
    assert paid == [5, 28] and not result.solved.any()


def test_a_goal_game_may_hold_arrays_start_from_a_game_and_stop_at_a_target():
    @dataclasses.dataclass(frozen=True)
    class OwnCoins(Change):
        coins: jax.Array = None

        def step(self, state, action):
            return Purse(state.owed - self.coins[action]), jnp.float32(-1)

    env, purse = OwnCoins(coins=jnp.array([1, 2, 9], jnp.int32)), Purse(np.array([4], np.int32))
    options = {"simulations": 16, "method": "beam", "progress": False, "start": [[0, 0, 0, 0]]}
    assert mj.solve(env, purse, target=-4, **options).solution.length.tolist() == [4]
    assert mj.solve(env, purse, **options).solution.actions[0, :2].tolist() == [1, 1]


@pytest.mark.parametrize("method", ["beam", "tabu-mcts"])
@pytest.mark.slow
def test_a_goal_works_with_shipped_models_and_a_games_own_rollouts(method):
    @dataclasses.dataclass(frozen=True)
    class Clearing(SameGame):
        def is_goal(self, state):
            return self.leftover(state) <= 3

    env = Clearing(width=4, height=4, colors=2)
    states = mj.initial_states(env, jax.random.key(0), 4)
    result = mj.solve(env, states, simulations=32, method=method, progress=False)
    assert result.solved.all()
    step = jax.jit(env.step)
    for board, actions, length, score in zip(states.board, *result.solution, strict=True):
        state, total = type(states)(board), 0
        for action in actions[:length]:
            assert not env.is_goal(state)
            state, reward = step(state, action)
            total += reward
        assert env.is_goal(state) and total == score


def test_a_goal_test_that_cannot_serve_is_refused():
    @dataclasses.dataclass(frozen=True)
    class Helped(Maze):
        def is_goal(self, x, y):
            return x == y

    states = mj.initial_states(Maze(), jax.random.key(0), 2)
    with pytest.raises(mj.EnvironmentProblem, match="`is_goal` must take"):
        mj.solve(Helped(), states, simulations=2, method="beam", progress=False)


class Cell(NamedTuple):
    x: jax.Array
    y: jax.Array


@dataclasses.dataclass(frozen=True)
class Field:
    """A walk from (0, 0) to (8, 8). Only 12,870 of the 4**16 shortest walks arrive."""

    num_actions: int = 4
    max_steps: int = 24

    def init(self, key):
        return Cell(jnp.int32(0), jnp.int32(0))

    def legal_actions(self, state):
        return jnp.stack([state.x > 0, state.y > 0, state.x < 8, state.y < 8])

    def step(self, state, action):
        change = jnp.where(action < 2, -1, 1)
        x, y = state.x + change * (action % 2 == 0), state.y + change * (action % 2 == 1)
        return Cell(x, y), jnp.float32(-1)

    def is_goal(self, state):
        return (state.x == 8) & (state.y == 8)


def nearness(state):
    return state.x + state.y - 16


CORNER = Cell(np.zeros(1, np.int32), np.zeros(1, np.int32))


def test_a_beam_remembers_earlier_levels():
    # A level of new cells has at most 9, but up to 41 cells can be reached in as many steps.
    result = mj.solve(Field(), CORNER, simulations=12, method="beam", progress=False)
    assert result.solved.all() and result.solution.score.tolist() == [-16]


def test_a_heuristic_leads_a_beam_of_one():
    result = mj.solve(Field(), CORNER, simulations=1, heuristic=nearness, progress=False)
    assert (result.method, result.solution.score.tolist()) == ("beam", [-16])
    games = mj.beam_search(Field(), CORNER, width=1, heuristic=nearness)
    assert set(games.best.actions[0, :16].tolist()) == {2, 3}


def test_a_wrong_heuristic_is_explained():
    with pytest.raises(ValueError, match="one number for one state"):
        mj.solve(Field(), CORNER, simulations=1, heuristic=jnp.stack, progress=False)
    with pytest.raises(ValueError, match="not both"):
        mj.solve(Field(), CORNER, heuristic=nearness, model=lambda x: x)


def test_the_command_shows_what_was_solved(tmp_path, capsys):
    out = tmp_path / "result.json"
    flags = ["--game", "tests.solving.test_goals:Field", "--random", "1", "--simulations", "1"]
    main(
        ["evaluate", *flags, "--heuristic", "tests.solving.test_goals:nearness", "--json", str(out)]
    )
    assert "solved 1 of 1" in capsys.readouterr().out
    (board,) = json.loads(out.read_text())["boards"]
    assert (board["solved"], board["score"]) == (True, -16)


@dataclasses.dataclass(frozen=True)
class Shopping:
    """At each step one action of many pays, so a search of few simulations misses most."""

    num_actions: int = 50
    max_steps: int = 30

    def init(self, key):
        return jnp.int32(0)

    def legal_actions(self, state):
        return jnp.ones(50, bool)

    def step(self, state, action):
        return state + 1, jnp.float32(action == state * 7 % 50)


@pytest.mark.parametrize("budget", [{"simulations": 2}, {"seconds": 0.05}])
@pytest.mark.usual_cases("budget0")
def test_the_default_is_never_worse_than_greedy_play(budget):
    result = mj.solve(Shopping(), np.zeros(1, np.int32), progress=False, **budget)
    assert result.solution.score.tolist() == [30]


@pytest.mark.slow
def test_a_portfolio_with_simulations_and_a_key_is_reproducible():
    env = Maze(max_steps=12)
    states = mj.initial_states(env, jax.random.key(0), 4)

    def actions(seed):
        options = {"simulations": 2, "method": "portfolio", "progress": False}
        return mj.solve(env, states, key=jax.random.key(seed), **options).solution.actions.tolist()

    assert actions(0) == actions(0) != actions(1)


@dataclasses.dataclass(frozen=True)
class Miss:
    """Both moves fail. The nearer one earns less."""

    leftovers: jax.Array
    num_actions: int = 2
    max_steps: int = 1

    def init(self, key):
        return jnp.int32(0)

    def legal_actions(self, state):
        return jnp.ones(2, bool)

    def step(self, state, action):
        return action, 1e6 - 2e6 * action

    def is_goal(self, state):
        return state > 1

    def leftover(self, state):
        return self.leftovers[state]


@pytest.mark.parametrize("leftovers", [(0.04, 0.01), (2e-8, 1e-8), (1e6 + 1, 1e6), (8, 7)])
def test_the_nearest_failure_is_that_of_the_lowest_leftover(leftovers):
    env, states = Miss(jnp.array(leftovers)), np.zeros(1, np.int32)
    result = mj.solve(env, states, method="greedy", simulations=1, progress=False)
    assert (result.solution.actions[0, 0], result.solution.score[0]) == (1, -1e6)


def test_a_goal_test_that_gives_numbers_is_refused():
    class Counting(Change):
        def is_infeasible(self, state):
            return jnp.where(state.owed < 0, 1, 0)

    with pytest.raises(mj.EnvironmentProblem, match="`is_infeasible` must be one array, bool"):
        mj.solve(Counting(), PURSES, progress=False)
