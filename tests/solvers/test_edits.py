"""SameGame's own edits, and the annealing that uses them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mcts_jax.envs.samegame import reordering

import mcts_jax as mj
from mcts_jax.envs import SameGame
from mcts_jax.solvers import schedules
from mcts_jax.solving.solve import _schedule
from tests import plain_samegame as plain

KEY = jax.random.key(3)
SMALL = SameGame(5, 5, 3)


def random_games(env, count):
    states = mj.initial_states(env, KEY, count)
    actions, _, lengths, _ = jax.device_get(jax.jit(env.rollout)(states, KEY))
    return states, np.where(np.arange(env.max_steps)[None] < lengths[:, None], actions, -1)


def plain_steps_of_removal(board, cells):
    """For each block, by the cell where it began."""
    names = [[(x, y) for y in range(len(column))] for x, column in enumerate(board)]
    steps = {name: len(cells) for column in names for name in column}
    for step, cell in enumerate(cells):
        gone = {names[x][y] for x, y in plain.groups(board)[cell]}
        steps |= dict.fromkeys(gone, step)
        names = [kept for column in names if (kept := [x for x in column if x not in gone])]
        board, _ = plain.step(board, cell)
    return steps


@pytest.mark.parametrize(
    "env",
    [SameGame(9, 4, 3), SameGame(32, 17, 2, "blocks"), SameGame(3, 16, 4), SameGame(1, 1, 1)],
    ids=lambda env: f"{env.width}x{env.height}",
)
@pytest.mark.usual_cases("9x4")
def test_edits_follow_the_blocks_and_are_whole_games(env, strict):
    states, actions = random_games(env, 6)
    follow = jax.jit(functools.partial(reordering._steps_of_removal, height=env.height))
    steps = np.asarray(follow(jnp.moveaxis(states.board, 0, -1), actions.T))
    edited = jax.jit(functools.partial(env.edit_games, count=8))(states, actions, KEY)
    edits = zip(*jax.device_get(edited), strict=True)

    for number, board in enumerate(plain.boards_of(env, states)):
        cells = plain.cells_of(env, actions[number], (actions[number] >= 0).sum())
        expected = plain_steps_of_removal(board, cells)
        assert {cell: steps[*cell, number] for cell in expected} == expected
        for _ in range(8):
            moves, rewards, length = next(edits)
            if cells:
                score = plain.replay(board, plain.cells_of(env, moves, length), env.penalty)
                assert rewards.sum() == score
            else:
                assert length == 0


def test_annealing_finds_the_optimum_of_small_boards():
    states = mj.initial_states(SMALL, KEY, 8)
    found = jax.device_get(mj.anneal(SMALL, states, KEY, iterations=300).best)
    optima = [plain.optimum(board) for board in plain.boards_of(SMALL, states)]
    assert (found.score == optima).sum() >= 6
    for board, actions, length, score in zip(plain.boards_of(SMALL, states), *found, strict=True):
        assert plain.replay(board, plain.cells_of(SMALL, actions, length)) == score


@pytest.mark.slow
def test_a_subclass_that_changes_the_rewards_gets_its_own_scores():
    @dataclasses.dataclass(frozen=True)
    class Taxed(SameGame):
        def step(self, state, action):
            after, reward = super().step(state, action)
            return after, reward - 7

    env = Taxed(9, 9, 3)
    states = mj.initial_states(env, KEY, 2)
    result = mj.solve(env, states, seconds=0.3, progress=False)
    for board, actions, length, score in zip(
        plain.boards_of(env, states), *result.solution, strict=True
    ):
        assert plain.replay(board, plain.cells_of(env, actions, length)) - 7 * length == score


@pytest.mark.slow
def test_edits_stop_at_a_goal():
    @dataclasses.dataclass(frozen=True)
    class HalfWay(SameGame):
        def is_goal(self, state):
            return self.leftover(state) <= 12

    env = HalfWay(5, 5, 3)
    states = mj.initial_states(env, KEY, 3)
    result = mj.solve(env, states, method="annealing", simulations=50, progress=False)
    assert result.solved.all()
    for board, actions, length, _ in zip(
        plain.boards_of(env, states), *result.solution, strict=True
    ):
        for cell in plain.cells_of(env, actions, length):
            assert sum(map(len, board)) > 12
            board, _ = plain.step(board, cell)
        assert sum(map(len, board)) <= 12


@pytest.mark.parametrize(
    ("env", "seconds", "improves"),
    [(SameGame(), 1, True), (SameGame(), 0.01, False), (SameGame(7, 7), 1, False)],
)
@pytest.mark.parametrize("method", [None, "beam", mj.BeamSearch()])
def test_the_beam_ends_by_annealing_where_that_pays(method, env, seconds, improves, monkeypatch):
    ran = []
    monkeypatch.setattr(schedules.Stages, "_run", lambda x, share: ran.append((x.name, share)))

    class Runner:
        is_timed, budget = True, 2 * seconds

        def seconds_until(self, deadline):
            return deadline

        def prepare(self, solvers, share):
            pass

        def best_for(self, share):
            return "the beam's games"

    Runner.env = env
    schedule, (name, *_) = _schedule(env, method, None, None, is_timed=True, leaves=None)
    schedule._run(schedules.Share(Runner(), np.arange(2), 2 * seconds, known=None))
    expected = [("beam", 0.75, None), ("annealing", 0.25, "the beam's games")]
    assert name == "beam"
    assert [(x, share.fraction, share.known) for x, share in ran] == (
        expected if improves else [("beam", 1, None)]
    )


def test_a_temperature_excludes_the_options_of_steering():
    with pytest.raises(ValueError, match="give temperature or first_chance, not both"):
        mj.Annealing(temperature=3.0, first_chance=0.2)
