"""Search over sampled actions, on problems whose optimum is known in closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcts_jax as mj
from examples import muzero
from mcts_jax.adapters import SampledGame

KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Brake:
    """Each push costs its square, and so does the distance that is left at the end."""

    max_steps: int = 2

    def init(self, key):
        return jax.random.uniform(key, minval=-2, maxval=2), jnp.int32(0)

    def step(self, state, push):
        place, steps = state[0] + push, state[1] + 1
        return (place, steps), -(push**2) - (steps == self.max_steps) * place**2


def any_push(state, key):
    return jax.random.uniform(key, minval=-1, maxval=1)


def test_search_finds_the_optimum_of_a_continuous_problem():
    game = SampledGame(Brake(), any_push, num_actions=64)
    states = mj.initial_states(game, KEY, 8)
    every_line = mj.BeamSearch(children=64)
    found = mj.solve(game, states, method=every_line, simulations=64, progress=False).solution
    start, pushes = states.position[0], np.asarray(game.actions_of(states, found))
    np.testing.assert_allclose(found.score, -(start**2) / 3, atol=0.02)
    np.testing.assert_allclose(pushes, np.stack([-start / 3] * 2, axis=1), atol=0.15)
    replayed = -np.square(pushes).sum(1) - np.square(start + pushes.sum(1))
    np.testing.assert_allclose(found.score, replayed, atol=1e-5)
    assert len(np.unique(states.actions)) == 8 * 64


def test_the_policy_target_does_not_depend_on_how_the_actions_were_drawn():
    """π is N(1, 1), and Q is −2a². So π · exp(Q) is a normal distribution of mean 1/5."""
    game = SampledGame(Brake(1), lambda _, key: 2 * jax.random.normal(key) - 1, num_actions=64)

    def log_ratio(state, push):
        return jax.scipy.stats.norm.logpdf(push, 1, 1) - jax.scipy.stats.norm.logpdf(push, -1, 2)

    search = mj.Algorithm(
        selection=mj.Gumbel(max_considered=64, value_scale=None),
        normalization=mj.NoNormalization(),
        evaluator=mj.ValueNetwork(network=game.network(lambda state: 0.0, log_ratio)),
    )
    states = game.states_of((jnp.zeros(128), jnp.zeros(128, jnp.int32)), KEY)
    policy = mj.run_search(game, states, KEY, search, num_simulations=64).policy
    means = np.asarray((policy * states.actions).sum(1))
    assert abs(means.mean() - 1 / 5) < 4 * stats.sem(means) < 0.06


@pytest.mark.slow
def test_the_muzero_example_learns():
    scores = muzero.main(rounds=18)
    assert scores[0] < -15 and scores[-3:].mean() > -6
