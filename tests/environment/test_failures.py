"""Goals, infeasible states and rewards of −∞ mean the same at every entry point.

The games are generated, and plain Python lists all their whole games.
"""

import dataclasses
import functools
import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax.environment import goals

KEY = jax.random.key(0)
ACTIONS, STEPS, INSTANCES = 3, 3, 24
PLAIN, GOAL, TRAP = 0, 1, 2


@dataclasses.dataclass(frozen=True)
class Pitfalls:
    """A full tree of places, of which some are traps. Here a trap has a reward of −∞."""

    num_actions: int = ACTIONS
    max_steps: int = STEPS

    def init(self, key):
        kinds_key, rewards_key = jax.random.split(key)
        places = (ACTIONS ** (STEPS + 1) - 1) // (ACTIONS - 1)
        kinds = jax.random.choice(kinds_key, 3, (places,), p=jnp.array([0.4, 0.15, 0.45]))
        rewards = jax.random.randint(rewards_key, (places,), -4, 5) + 20 * (kinds == TRAP)
        return {"kinds": kinds, "rewards": jnp.float32(rewards), "place": jnp.int32(0)}

    def legal_actions(self, state):
        return jnp.ones(ACTIONS, bool)

    def step(self, state, action):
        after = state | {"place": ACTIONS * state["place"] + action + 1}
        is_lost = (kind_of(after) == TRAP) & (not hasattr(self, "is_infeasible"))
        return after, jnp.where(is_lost, -jnp.inf, after["rewards"][after["place"]])

    def observe(self, state):
        children = ACTIONS * state["place"] + 1 + jnp.arange(ACTIONS)
        return jax.nn.one_hot(state["kinds"][children], 3)

    def whole_games(self, kinds, rewards, moves=(), place=0, score=0.0):
        """In plain Python: each one's score, and whether it is a success."""
        has_goals, has_traps = hasattr(self, "is_goal"), hasattr(self, "is_infeasible")
        if kinds[place] == TRAP and (has_traps or moves):
            return {moves: (score if has_traps else -math.inf, False)}
        if len(moves) == STEPS or (has_goals and kinds[place] == GOAL):
            return {moves: (score, kinds[place] == GOAL or not has_goals)}
        games = {}
        for action in range(ACTIONS):
            after = ACTIONS * place + action + 1
            games |= self.whole_games(
                kinds, rewards, (*moves, action), after, score + rewards[after]
            )
        return games


def kind_of(state):
    return state["kinds"][state["place"]]


class Traps(Pitfalls):
    def is_infeasible(self, state):
        return kind_of(state) == TRAP


class Quest(Traps):
    def is_goal(self, state):
        return kind_of(state) == GOAL


GAMES = {"-inf": Pitfalls(), "traps": Traps(), "goals": Quest()}
SEARCH = mj.algorithms.mcts(c=50.0)
each_game = pytest.mark.parametrize("name", GAMES)


def games_of(env, states):
    tables = zip(states["kinds"].tolist(), states["rewards"].tolist(), strict=True)
    return [env.whole_games(*table) for table in tables]


@functools.cache
def dealt(name):
    """The game, its states, their whole games, and the best score of a success or else −∞."""
    states = mj.initial_states(GAMES[name], KEY, INSTANCES)
    games = games_of(GAMES[name], states)
    best = [max((x for x, is_won in each.values() if is_won), default=-math.inf) for each in games]
    assert 0 < np.isfinite(best).sum() < INSTANCES
    return GAMES[name], states, games, best


def outcomes(solution, games):
    rows = zip(solution.actions.tolist(), solution.length.tolist(), games, strict=True)
    return [each.get(tuple(actions[:length]), (-math.inf, False)) for actions, length, each in rows]


def assert_optimal(solution, name):
    *_, games, best = dealt(name)
    assert solution.score.tolist() == best
    assert [x if is_won else -math.inf for x, is_won in outcomes(solution, games)] == best


@each_game
@pytest.mark.filterwarnings("ignore:.*have no solution")
def test_solve_and_compare(name):
    env, states, games, best = dealt(name)
    beam, greedy = (
        mj.solve(env, states, method=x, simulations=32, progress=False) for x in ("beam", "greedy")
    )
    for result in (beam, greedy):
        reported = zip(result.solution.score.tolist(), result.solved.tolist(), strict=True)
        assert list(reported) == outcomes(result.solution, games)
    assert np.where(beam.solved, beam.solution.score, -np.inf).tolist() == best
    comparison = mj.compare(greedy, beam)
    is_behind = np.where(greedy.solved, greedy.solution.score, -np.inf) < best
    assert (comparison.wins, comparison.losses) == (0, is_behind.sum())


@each_game
@pytest.mark.usual_cases("goals")
def test_run_search_and_beam_search(name):
    env, states, *_ = dealt(name)
    result = mj.run_search(env, states, KEY, SEARCH, num_simulations=200)
    assert_optimal(result.solution, name)
    assert result.tree.states["place"][:, 0].tolist() == [0] * INSTANCES
    assert_optimal(mj.beam_search(env, states, width=32).best, name)


@each_game
@pytest.mark.usual_cases("traps")
def test_play_games(name):
    env, states, games, _ = dealt(name)
    played = mj.play_games(env, states, KEY, SEARCH, num_simulations=200)
    assert_optimal(played.best, name)
    assert played.played.score.tolist() == [x for x, _ in outcomes(played.played, games)]
    assert played.states.keys() == states.keys()


@each_game
@pytest.mark.usual_cases("-inf", "goals")
def test_play_moves(name):
    env, states, games, best = dealt(name)
    _, moves = mj.play_moves(
        env, mj.start_games(env, states), KEY, SEARCH, num_simulations=200, num_moves=STEPS
    )
    moves, totals = jax.device_get(moves), {True: [], False: []}
    for lane, last in enumerate(moves.is_last.argmax(1).tolist()):
        actions = tuple(x for x in moves.action[lane, : last + 1].tolist() if x >= 0)
        score, is_won = games[lane][actions]
        assert (moves.score[lane, last], moves.solved[lane, last]) == (score, is_won)
        assert (score if is_won else -math.inf) == best[lane]
        totals[is_won] += [moves.reward[lane, : last + 1].sum()] if actions else []
    assert -1000 < min(totals[False]) <= max(totals[False]) < min(totals[True])
    assert np.abs(moves.value).max() < 1000


@pytest.mark.slow
@each_game
@pytest.mark.parametrize("way", [{}, {"method": "gumbel"}, {"expert": "beam"}], ids=str)
@pytest.mark.usual_cases("{}-goals", "{'method': 'gumbel'}-traps", "{'expert': 'beam'}--inf")
def test_a_generation_of_training(name, way, tmp_path):
    env, seen = GAMES[name], []

    class Watching(mj.training.LambdaReturns):
        def targets(self, env, games):
            jax.debug.callback(seen.append, (games.last_states, games.reward, games.valid))
            return super().targets(env, games)

    options = {"generations": 1, "games": 64, "games_per_update": 0, "evaluate_every": 0}
    config = mj.training.preset_for(env, blocks=0, **options | way)
    mj.training.train(env, config, tmp_path, objective=Watching(), progress=False)
    ((ends, rewards, valid),) = seen
    won, totals = [], {True: [], False: []}
    for end, games, total, length in zip(
        ends["place"].tolist(),
        games_of(env, ends),
        (rewards * valid).sum(1),
        valid.sum(1),
        strict=False,
    ):
        moves = ()
        while end:
            end, moves = (end - 1) // ACTIONS, ((end - 1) % ACTIONS, *moves)
        score, is_won = games[moves]
        won += [score] * is_won
        totals[is_won] += [total] * bool(length)
    line = json.loads((tmp_path / "metrics.jsonl").read_text())
    # A tree's best game counts, which may be a success that it did not play.
    assert len(won) / len(valid) <= line["solved"] < 1 and math.isfinite(line["loss"])
    assert way or (line["solved"], line["mean_score"]) == pytest.approx(
        (len(won) / 64, np.mean(won))
    )
    assert -1000 < min(totals[False]) <= max(totals[False]) < min(totals[True])


def test_ending_a_costly_game_early_saves_nothing():
    env = goals.with_goals(Traps(max_steps=10))
    ends = np.arange(10)[:, None] == np.arange(10)[None]
    is_move, score = np.tri(10, dtype=bool), -np.tile(np.arange(10.0), (10, 1))
    reward = np.where(ends, -(2.0**50) * (10 + score), -1)
    totals = (goals.learnable(env, reward, 0 * score, score, is_move)[0] * is_move).sum(1)
    assert (np.diff(totals) > 0).all() and totals.max() < -10


def test_goals_are_refused_in_a_game_of_two():
    class Race(Quest):
        def player(self, state):
            return state["place"] % 2

    with pytest.raises(mj.EnvironmentProblem, match="for one player"):
        mj.check_environment(Race())
