"""MPV-MCTS (Lan et al. 2019)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms, run_search
from mcts_jax.envs import RandomWalk
from mcts_jax.search.choices import most_visited

KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Wander:
    num_actions: int = 4
    max_steps: int = 8

    def init(self, key):
        return jax.random.uniform(key)

    def legal_actions(self, state):
        return jnp.ones(4, bool)

    def observe(self, state):
        return state[None]

    def step(self, state, action):
        return (jnp.sin(1.7 * state + action),) * 2


def test_the_large_network_follows_visits_and_corrects_the_small_one():
    def small(observations):
        return jnp.zeros((len(observations), 2)), jnp.zeros(len(observations))

    def large(observations):
        return small(observations)[0], -observations.argmax(-1).astype(jnp.float32)

    env, algorithm = RandomWalk(41), algorithms.mpv_mcts(small, large, large_share=0.25)
    result = run_search(env, mj.initial_states(env, KEY, 1), KEY, algorithm, num_simulations=40)
    seen, parent = (
        np.asarray(result.tree.statistics["large_visits"][0] > 0),
        np.asarray(result.tree.parent[0]),
    )
    assert seen.sum() == result.tree.statistics["large_visits"][0, 0] == 1 + 10
    assert seen[parent[seen][1:]].all()
    assert result.action[0] == 0 and result.visits[0, 0] > 2 * result.visits[0, 1]
    assert result.value[0] == pytest.approx(result.tree.statistics["large_value"][0, 0] / 2)


@pytest.mark.slow
def test_the_large_network_takes_the_same_nodes_by_blocks_as_by_a_scan(monkeypatch):
    def large_visits(most_scanned):
        def network(observations):  # a new function, so that the search is traced again
            return None, observations[:, 0]

        monkeypatch.setattr(most_visited, "_MOST_SCANNED", most_scanned)
        states, search = mj.initial_states(Wander(), KEY, 3), algorithms.mpv_mcts(network, network)
        result = mj.run_search(Wander(), states, KEY, search, num_simulations=600)
        return result.tree.statistics["large_visits"]

    scanned = large_visits(10_000)
    assert (scanned > 0).sum(1).min() > 20
    np.testing.assert_array_equal(large_visits(0), scanned)
