"""Search must never see a game's real dice, and must take keys of every kind."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms
from tests.random_games import DuelWithDice, Gamble

KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Coins:
    """Move 0 at the start takes 5.5. Otherwise eight coins are called, at 1 each: worth 4."""

    num_actions: int = 2
    max_steps: int = 9

    def init(self, key):
        return key, jnp.int32(0)

    def legal_actions(self, state):
        return jnp.full(2, state[1] < 9)

    def observe(self, state):
        return jnp.ones(1)

    def step(self, state, action):
        (key, toss), turn = jax.random.split(state[0]), state[1]
        cashes = (turn == 0) & (action == 0)
        wins = (turn > 0) & (action == jax.random.bernoulli(toss))
        return (key, jnp.where(cashes, 9, turn + 1)), 5.5 * cashes + wins


class HiddenCoins(Coins):
    def reseed(self, state, key):
        return key, state[1]


class KnownCoins(Coins):
    reseed = None


@pytest.mark.parametrize("candidates", [None, 2])
def test_a_guided_rollout_does_not_know_the_next_toss(candidates):
    env = HiddenCoins()
    guide = mj.LookAhead(
        network=lambda x: (None, jnp.zeros(len(x))), temperature=0.1, candidates=candidates
    )
    search = algorithms.uct(evaluator=mj.Rollouts(guide=guide), max_depth=1)
    result = mj.run_search(env, mj.initial_states(env, KEY, 64), KEY, search, num_simulations=100)
    np.testing.assert_allclose(result.q_values.mean(0), [5.5, 4], atol=0.3)


class StuckCoins(Coins):
    def reseed(self, state, key):
        return state


class RandomMask(Coins):
    def legal_actions(self, state):
        return jax.random.permutation(state[0], jnp.array([True, False]))

    def step(self, state, action):
        return (jax.random.split(state[0])[0], state[1]), 1.0 * action


def test_a_game_whose_dice_search_would_see_is_refused_unless_they_are_known():
    states = mj.initial_states(Coins(), KEY, 2)
    for env in (Coins(), StuckCoins(), RandomMask()):
        with pytest.raises(mj.EnvironmentProblem, match="no `reseed` renews"):
            mj.run_search(env, states, KEY, algorithms.uct(), num_simulations=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = mj.solve(KnownCoins(), states, method="beam", simulations=4, progress=False)
    assert result.solution.score.tolist() == [8, 8]


@dataclasses.dataclass(frozen=True)
class UnsplitKey:
    """Three coins are tossed from one key, and three heads pay 8: worth 1."""

    num_actions: int = 1
    max_steps: int = 3

    def init(self, key):
        return key, jnp.int32(0)

    def reseed(self, state, key):
        return key, state[1]

    def legal_actions(self, state):
        return jnp.ones(1, bool)

    def step(self, state, action):
        heads = state[1] + jax.random.bernoulli(state[0])
        return (state[0], heads), 8.0 * (heads == 3)


@pytest.mark.slow
def test_a_key_that_is_never_split_still_gives_new_dice():
    env, search = UnsplitKey(), algorithms.uct(max_depth=1)
    states = mj.initial_states(env, KEY, 1024)
    with pytest.warns(UserWarning, match="Split the key"):
        searched = mj.run_search(env, states, KEY, search, num_simulations=8)
        played = mj.play_games(env, states, KEY, search, num_simulations=1).played
    assert searched.q_values.mean() == pytest.approx(1, abs=0.2)
    assert played.score.mean() == pytest.approx(1, abs=0.3)


KEYS = {
    "old": lambda: jax.random.PRNGKey(0),
    "typed": lambda: jax.random.key(0),
    "rbg": lambda: jax.random.key(0, impl="rbg"),
    "unsafe_rbg": lambda: jax.random.key(0, impl="unsafe_rbg"),
}


@pytest.mark.parametrize(
    ("default", "dealing", "searching"),
    [
        ("threefry2x32", "old", "rbg"),
        ("rbg", "typed", "old"),
        ("threefry2x32", "old", "old"),
        ("threefry2x32", "typed", "old"),
        ("threefry2x32", "unsafe_rbg", "typed"),
        ("unsafe_rbg", "old", "typed"),
    ],
)
@pytest.mark.slow
def test_keys_of_any_kind_are_searched_and_played(default, dealing, searching):
    env, search = Gamble(), algorithms.uct()
    seed = env.clear_seeds(1)[0]
    q = env.q_values(seed)
    with jax.default_prng_impl(default):
        states, key = mj.initial_states(env, KEYS[dealing](), 4), KEYS[searching]()
        states = states._replace(seed=states.seed + seed)
        result = mj.run_search(env, states, key, search, num_simulations=1000)
        solved = mj.solve(env, states, key=key, simulations=1000, progress=False)
    assert result.action.tolist() == [max(q, key=q.get)] * 4
    assert solved.solution.actions[:, 0].tolist() == result.action.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KEYS)
def test_a_match_takes_a_key_of_any_kind(kind):
    players = mj.Player(algorithms.uct(), 100), mj.Player(algorithms.uct(), 1)
    assert mj.play_match(DuelWithDice(), KEYS[kind](), *players, games=256).win_rate > 0.5
