"""Equal moves get equal chances."""

import dataclasses

import jax
import jax.numpy as jnp
import mctx
import numpy as np
import pytest
from scipy import stats

import mcts_jax as mj
from mcts_jax import algorithms
from mcts_jax._base.argmax import along, argmax, label_of_highest

KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class AllEqual:
    num_actions: int = 40
    max_steps: int = 2

    def init(self, key):
        return jnp.int32(0)

    def legal_actions(self, moves):
        return jnp.full(self.num_actions, moves < 2)

    def step(self, moves, action):
        return moves + 1, 0.0 * action

    def observe(self, moves):
        return jnp.zeros(1)


def flat(observations):
    return jnp.zeros((len(observations), 40)), jnp.zeros(len(observations))


def is_uniform(actions, count=40):
    return stats.chisquare(np.bincount(np.ravel(actions), minlength=count)).pvalue > 1e-4


def search(algorithm):
    return mj.run_search(AllEqual(), jnp.zeros(800, jnp.int32), KEY, algorithm, num_simulations=4)


@pytest.mark.parametrize(
    "algorithm",
    [
        algorithms.policy_mcts(flat),
        algorithms.gumbel(flat, noise_scale=0.0, max_considered=2),
        algorithms.pv_mcts(mj.LookAhead(network=flat, keep=3), leaves=2),
    ],
    ids=["puct", "gumbel", "look-ahead"],
)
def test_any_of_equal_moves_is_tried_and_played(algorithm):
    result = search(algorithm)
    assert is_uniform(result.action)
    assert is_uniform(result.tree.action[:, 1]) and is_uniform(result.tree.action[:, 4])


def test_the_fixed_order_is_an_option():
    result = search(algorithms.mcts(ties="first", commit="visits"))
    assert (result.tree.action[:, 1:] == np.arange(4)).all() and (result.action == 0).all()


def test_the_drop_in_plays_any_of_equal_moves():
    zeros, logits = jnp.zeros(900), jnp.zeros((900, 9))
    root = mctx.RootFnOutput(prior_logits=logits, value=zeros, embedding=zeros)
    step = mctx.RecurrentFnOutput(reward=zeros, discount=zeros, prior_logits=logits, value=zeros)
    options = {"dirichlet_fraction": 0.0, "temperature": 0.0}
    output = jax.jit(
        lambda: mj.muzero_policy(0, KEY, root, lambda *x: (step, zeros), 12, **options)
    )
    assert is_uniform(output().action, 9)


def test_argmax_is_numpys_at_any_scale_and_for_any_label():
    rng = np.random.default_rng(0)
    scores = (rng.integers(-9, 9, (300, 50)) * 10.0 ** rng.integers(-20, 30, (300, 1))).astype("f")
    scores[:99, -1] = np.nextafter(scores[:99].max(1), np.inf)
    scores[0, 7], scores[1], scores[2, :9] = np.inf, -np.inf, np.nan
    expected = np.where(np.isnan(scores), -np.inf, scores).argmax(1)
    np.testing.assert_array_equal(argmax(scores, 1), expected)
    labels = np.broadcast_to(np.arange(50) * 10**6, scores.shape)
    found = label_of_highest(scores, labels, 50 * 10**6, along(1))
    np.testing.assert_array_equal(found[:, 0], expected * 10**6)
