"""Properties that must hold on any game, tried on seeded games of odd types, shapes and rewards."""

import dataclasses
import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from tests.random_games import Gamble, positions

KEY = jax.random.key(0)
INSTANCES = 6


@dataclasses.dataclass(frozen=True)
class Tables:
    """A position lists the moves made so far. Each has its own rewards and its own legal moves."""

    num_actions: int
    max_steps: int
    shape: tuple[int, ...]  # of the list, which may have room for more moves than the horizon
    dtype: str
    marks: tuple  # how the list writes each action; 0 stands for no move yet
    reward_dtype: str
    lowest: float
    unit: float

    def init(self, key):
        shape = ((self.num_actions + 1) ** self.max_steps, self.num_actions)
        steps, legal = jax.random.randint(key, (2, *shape), 0, 16)
        rewards = (self.lowest + self.unit * steps).astype(self.reward_dtype)
        is_legal = (legal > 3).at[0].set(True)
        return {"rewards": rewards, "legal": is_legal, "moves": jnp.zeros(self.shape, self.dtype)}

    def _row(self, state):
        is_action = state["moves"].reshape(-1, 1) == jnp.array(self.marks, self.dtype)[None]
        digits = is_action @ jnp.arange(1, self.num_actions + 1)
        return digits[: self.max_steps] @ (self.num_actions + 1) ** jnp.arange(self.max_steps)

    def legal_actions(self, state):
        return state["legal"][self._row(state)]

    def step(self, state, action):
        moves = state["moves"].ravel()
        moves = moves.at[(moves != 0).sum()].set(jnp.array(self.marks, self.dtype)[action])
        reward = state["rewards"][self._row(state), action]
        return state | {"moves": moves.reshape(self.shape)}, reward

    def whole_games(self, rewards, legal, moves=(), row=0):
        """In plain Python: the score of every list of moves that ends the game."""
        if len(moves) == self.max_steps or not legal[row].any():
            return {moves: 0.0}
        scores = {}
        for action in np.flatnonzero(legal[row]).tolist():
            after = row + (action + 1) * (self.num_actions + 1) ** len(moves)
            rest = self.whole_games(rewards, legal, (*moves, action), after)
            scores |= {game: float(rewards[row, action]) + x for game, x in rest.items()}
        return scores


GAMES = {
    "signs": Tables(2, 5, (2, 3), "float32", (-1.0, 1.0), "float32", -3e6, 2.0**14),
    "bytes": Tables(3, 3, (3, 1, 1), "int8", (-128, 127, 1), "int8", -128, 17),
    "halves": Tables(4, 2, (7,), "bfloat16", (0.5, -0.5, 2, -2), "float16", 0, 2.0**-12),
    "high bits": Tables(3, 1, (1,), "uint32", (1 << 31, 1 << 30, 3 << 30), "uint8", 0, 16),
}
EXHAUSTIVE = ("beam", "rollout-beam", "mcts", "uct")
METHODS = (*EXHAUSTIVE, "nrpa", "annealing", "gumbel", "sp-mcts", "sarsa-uct")


@functools.cache
def dealt(name):
    env = GAMES[name]
    states = mj.initial_states(env, KEY, INSTANCES)
    tables = zip(np.asarray(states["rewards"]), np.asarray(states["legal"]), strict=True)
    return env, states, [env.whole_games(*table) for table in tables]


def combinations():
    """Every method meets one game by default, and all of them with `-m exhaustive`."""
    for (row, method), (column, game) in itertools.product(enumerate(METHODS), enumerate(GAMES)):
        is_default = row % len(GAMES) == column
        yield pytest.param(method, game, marks=() if is_default else pytest.mark.exhaustive)


@pytest.mark.parametrize(("method", "game"), list(combinations()))
def test_a_solution_is_a_whole_game_with_its_true_score(method, game):
    env, states, scores = dealt(game)
    solution = mj.solve(env, states, method=method, simulations=400, progress=False).solution
    for actions, length, score, whole_games in zip(*solution, scores, strict=True):
        assert score == whole_games[tuple(actions[:length].tolist())]
        assert method not in EXHAUSTIVE or score == max(whole_games.values())


@pytest.mark.parametrize("game", GAMES)
@pytest.mark.usual_cases("signs")
def test_no_value_lies_outside_what_the_game_can_pay(game):
    env, states, scores = dealt(game)
    search = mj.algorithms.uct(transpositions=game == "signs")
    result = mj.run_search(env, states, KEY, search, num_simulations=100)
    for q_values, whole_games in zip(np.asarray(result.q_values), scores, strict=True):
        for action, q in enumerate(q_values):
            payable = [x for moves, x in whole_games.items() if moves[0] == action]
            rounding = 1e-6 * max(map(abs, payable))
            assert min(payable) - rounding <= q <= max(payable) + rounding


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.usual_cases("True")
@pytest.mark.slow
def test_no_search_beats_the_expectimax_value_of_a_game_of_chance(guided):
    env, seeds, repeats = Gamble(), range(8), 128
    guide = mj.LookAhead(network=lambda x: (None, jnp.zeros(len(x))), temperature=0.1)
    search = mj.algorithms.uct(evaluator=mj.Rollouts(guide=guide if guided else None))
    games = mj.play_games(env, positions([*seeds] * repeats), KEY, search, num_simulations=40)
    best = np.tile([max(env.q_values(seed).values()) for seed in seeds], repeats)
    lead = np.asarray(games.played.score) - best
    assert -1.5 < lead.mean() < 3 * lead.std() / math.sqrt(len(lead))
