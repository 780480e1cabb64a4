"""Games of chance, closed-loop and open-loop."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms
from tests.random_games import DuelWithDice, Gamble, heads_in_four, outcome, positions

pytestmark = pytest.mark.usefixtures("strict")
KEY = jax.random.key(0)


class Table(NamedTuple):
    moves: jax.Array
    face: jax.Array
    key: jax.Array


@dataclasses.dataclass(frozen=True)
class Guess:
    """Move 1 takes 7. Move 0 rolls a die, and then naming its parity pays 10."""

    faces: int = 2
    hides_moves: bool = False  # the parity also decides which two of four moves are legal
    num_actions: int = 4
    max_steps: int = 2

    def init(self, key):
        return Table(jnp.int32(0), jnp.int32(0), key)

    def reseed(self, state, key):
        return state._replace(key=key)

    def legal_actions(self, state):
        pair = state.face % 2 * self.hides_moves
        return (jnp.arange(4) // 2 == pair) & (state.moves < 2)

    def step(self, state, action):
        is_first = state.moves == 0
        face = jax.random.randint(state.key, (), 0, self.faces, jnp.int32)
        reward = jnp.where(is_first, 7.0 * action, 10.0 * (action % 2 == state.face % 2))
        rolls = is_first & (action == 0)
        return Table(jnp.where(rolls, 1, 2), jnp.where(rolls, face, 0), state.key), reward


class GuessByParity(Guess):
    def state_id(self, state):
        return 2 * state.moves + state.face % 2


def search(env, simulations=1500, max_nodes=400, **changes):
    states, algorithm = mj.initial_states(env, KEY, 16), algorithms.uct(**changes)
    return mj.run_search(
        env, states, KEY, algorithm, num_simulations=simulations, max_nodes=max_nodes
    )


def outcomes_of_the_roll(tree):
    return np.asarray(tree.num_children)[(tree.parent == 0) & (tree.action == 0)]


@pytest.mark.parametrize(
    ("env", "chance", "rolls", "outcomes"),
    [
        (Guess(6), mj.ClosedLoop(), True, 6),
        (GuessByParity(10**6), mj.ClosedLoop(), True, 2),
        (Guess(10**6), mj.ClosedLoop(max_outcomes=8), True, 8),
        (Guess(6), mj.OpenLoop(), False, 1),
        (Guess(6, hides_moves=True), mj.OpenLoop(), True, 2),
    ],
    ids=["closed", "state-id", "capped", "open", "open-with-other-moves"],
)
@pytest.mark.usual_cases("closed", "open")
def test_who_sees_the_die_rolls_it(env, chance, rolls, outcomes):
    result = search(env, chance=chance)
    assert (result.action == (0 if rolls else 1)).all()
    assert float(result.q_values[:, 0].mean()) == pytest.approx(10 if rolls else 5, abs=1.2)
    assert (outcomes_of_the_roll(result.tree) == outcomes).all()


def test_outcomes_widen_with_the_root_of_the_visits():
    result = search(Guess(10**6), 300, chance=mj.ClosedLoop(widening=1.5))
    allowed = np.ceil(1.5 * np.sqrt(result.visits[:, 0]))
    np.testing.assert_array_equal(outcomes_of_the_roll(result.tree), allowed)


@pytest.mark.parametrize("chance", [mj.ClosedLoop(), mj.OpenLoop()], ids=["closed", "open"])
@pytest.mark.slow
def test_a_full_tree_still_averages_over_all_outcomes(chance):
    env, seeds = DuelWithDice(max_steps=2), range(12)

    def value_of_random_play(seed, action):
        heads, total = heads_in_four(seed, 0, action) / 4, 0
        for side, share in enumerate((1 - heads, heads)):
            place, reward = outcome(seed, 0, action, side)
            rest = np.mean(list(env.q_values(seed, place, 1).values()))
            total += share * (reward + (-rest if place % 2 else rest))
        return total

    algorithm = algorithms.uct(selection=mj.Greedy(epsilon=1.0), chance=chance, leaves=2)
    result = mj.run_search(env, positions(seeds), KEY, algorithm, num_simulations=8000, max_nodes=2)
    for seed, visits, q in zip(seeds, result.visits, result.q_values, strict=True):
        action = int(visits.argmax())
        assert q[action] == pytest.approx(value_of_random_play(seed, action), abs=0.25)


@pytest.mark.slow
def test_a_kept_tree_goes_on_from_the_outcome_that_came_up():
    env = Guess(3)
    first, algorithm = search(env, 300), algorithms.uct()
    tree = jax.device_get(first.tree.replace(positions=first.tree.positions._replace(key=None)))
    faces = jnp.arange(16) % 4  # no die shows 3
    states = Table(jnp.ones(16, jnp.int32), faces, jax.random.split(KEY, 16))
    kept = jax.jit(mj.subtree)(first.tree, jnp.zeros(16, jnp.int32))
    second = mj.run_search(env, states, KEY, algorithm, num_simulations=20, tree=kept)

    is_rolled = (tree.states.moves == 1) & (tree.states.face == np.asarray(faces)[:, None])
    earlier = (tree.visits * is_rolled).sum(1)
    assert (earlier > 20).sum() == 12
    np.testing.assert_array_equal(second.tree.visits[:, 0], np.maximum(earlier, 1) + 20)
    np.testing.assert_array_equal(second.action, faces % 2)


@pytest.mark.slow
def test_whole_games_keep_their_trees_and_see_only_legal_moves():
    verdicts = []

    class Watched(Gamble):
        def step(self, state, action):
            jax.debug.callback(verdicts.append, self.legal_actions(state)[action])
            return super().step(state, action)

    algorithm = algorithms.gumbel(leaves=3, keep_tree=True)
    games = mj.play_games(Watched(), positions(range(4)), KEY, algorithm, num_simulations=9)
    jax.effects_barrier()
    assert games.played.length.tolist() == [3] * 4
    assert len(verdicts) > 100 and all(verdicts)


def test_what_open_loop_search_cannot_do_is_refused():
    with pytest.raises(ValueError, match="no one state"):
        search(Guess(), chance=mj.OpenLoop(), transpositions=True)
    with pytest.raises(TypeError, match="OpenLoop"):
        search(Guess(), chance="open")
