import dataclasses

import jax.numpy as jnp
import pytest

from mcts_jax import EnvironmentProblem, check_environment, solve
from mcts_jax.envs import Gomoku, NoGo, RandomWalk, SameGame, ShortestWalk
from tests.toy_games import Lottery, Maze, places

GAMES = [SameGame(4, 5, 3), RandomWalk(), ShortestWalk(), NoGo(3), Gomoku(4, 3), Maze(), Lottery()]


@pytest.mark.parametrize("env", GAMES, ids=lambda env: type(env).__name__)
def test_sound_games_pass(env):
    assert check_environment(env) is None


def step_with(change):
    return lambda self, state, action: change(*Maze.step(self, state, action))


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"__hash__": None, "__init__": lambda self: vars(self).update(seen=set())}, "hashable"),
        ({"legal_actions": lambda self, state: jnp.ones(4)}, r"bool\[4\], not float32\[4\]"),
        ({"step": lambda self, state, action: (state, 1.0 if action else 0.0)}, "jnp.where"),
        ({"step": step_with(lambda state, reward: state)}, r"return \(state, reward\)"),
        ({"step": step_with(lambda s, r: (s._replace(depth=s.depth / 1), r))}, "keep the state's"),
        ({"step": step_with(lambda state, reward: (state, reward / 0))}, "not finite"),
        ({"player": lambda self, state: state.depth}, "it has 4 players"),
        ({"move_codes": lambda self, state: state.code}, r"`move_codes` .* integer\[4\]"),
        ({"part_ids": lambda self, state: state.code}, r"`part_ids` .* integer\[1\]"),
        ({"edit_games": lambda self, s, a, key, count: (a, a, a[:, 0] * 0)}, "does not end when"),
        ({"max_legal_actions": 1}, "max_legal_actions"),
    ],
)
def test_faults_are_explained(members, cause):
    with pytest.raises(EnvironmentProblem, match=f"Faulty: .*{cause}"):
        check_environment(type("Faulty", (Maze,), members)())


def test_missing_members_are_listed():
    with pytest.raises(EnvironmentProblem, match="lacks num_actions, max_steps, init"):
        check_environment(object())


def test_a_rollout_that_disagrees_with_step_is_caught():
    @dataclasses.dataclass(frozen=True)
    class Generous(SameGame):
        def rollout(self, *arguments, **options):
            actions, rewards, *rest = super().rollout(*arguments, **options)
            return actions, 2 * rewards, *rest

    with pytest.raises(EnvironmentProblem, match="rewards of the 'uniform' rollout"):
        check_environment(Generous(3, 3, 2))


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"step": lambda self, key, state, action: state}, r"take the arguments \(state, action\)"),
        ({"step": step_with(lambda state, reward: (state, reward, False))}, r"\(state, reward\)"),
        ({"step": lambda self, state, action: (state, 1.0 if action else 0.0)}, "jnp.where"),
    ],
)
def test_solve_names_the_cause_in_place_of_an_error_of_jax(members, cause):
    env = type("Faulty", (Maze,), members)()
    with pytest.raises(EnvironmentProblem, match=f"Faulty: .*{cause}"):
        solve(env, places([1, 2]), simulations=4, progress=False)
