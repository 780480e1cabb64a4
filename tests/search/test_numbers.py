"""Rewards that are huge, infinite or missing, and searches that are very long."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import mctx
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms

KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True)
class Menu:
    """A state has a row of rewards for each move of the game."""

    num_actions: int = 3
    max_steps: int = 3

    def init(self, key):
        return jnp.zeros((3, 3)), jnp.int32(0)

    def legal_actions(self, state):
        return jnp.ones(3, bool)

    def observe(self, state):
        return state[1][None]

    def step(self, state, action):
        rewards, turn = state
        return (rewards, turn + 1), rewards[turn, action]


class Cents(Menu):
    def step(self, state, action):
        return super().step(state, action)[0], action - 20_000_001


class HalfInfeasible(Menu):
    def init(self, key):
        is_feasible = jax.random.bernoulli(key)
        return jnp.where(is_feasible, jnp.ones((3, 3)), -jnp.inf), jnp.int32(0)


class Blank(Menu):
    def init(self, key):
        return jnp.full((3, 3), jnp.nan), jnp.int32(0)


def test_large_whole_scores_are_exact_and_get_a_warning():
    states = mj.initial_states(Cents(), KEY, 1)
    with pytest.warns(UserWarning, match="compare them in 32 bits"):
        found = mj.solve(Cents(), states, method="beam", simulations=27, progress=False).solution
    assert int(found.score[0]) == sum(x - 20_000_001 for x in found.actions[0].tolist())


@pytest.mark.parametrize("method", ["rollout-beam", "nrpa", "annealing", "mcts"])
def test_moves_of_nan_or_minus_infinity_are_avoided_where_they_can_be(method):
    nan, inf = np.nan, np.inf
    avoidable = [[nan, 1, 2], [4, -inf, 3], [nan, nan, -1]]
    hopeless = [[1, 2, 3], [nan, -inf, nan], [1, 2, 3]]
    states = jnp.array([avoidable, hopeless]), jnp.zeros(2, jnp.int32)
    with pytest.warns(UserWarning, match="1 of 2 states have no solution") as caught:
        found = mj.solve(Menu(), states, method=method, simulations=2000, progress=False).solution
    assert caught[0].filename == __file__
    assert found.score.tolist() == [5, -inf]
    assert found.length.tolist() == [3, 0]


def test_the_checker_takes_minus_infinity_and_refuses_nan():
    mj.check_environment(HalfInfeasible())
    with pytest.raises(mj.EnvironmentProblem, match="NaN"):
        mj.check_environment(Blank())


def test_the_command_keeps_the_results_beside_an_infeasible_state(command, tmp_path):
    game, out = f"{__name__}:HalfInfeasible", tmp_path / "out.json"
    options = ("--random", 8, "--method", "beam", "--simulations", 4, "--json", out)
    code, _, errors = command("evaluate", "--game", game, *options)
    result = json.loads(out.read_text(), parse_constant=pytest.fail)
    scores = [board["score"] for board in result["boards"]]
    assert code == 0, errors
    assert set(scores) == {3, None}
    assert result["unsolved"] == scores.count(None)


@dataclasses.dataclass(frozen=True)
class Bet:
    """One move, which pays 100,001 nine times in ten, and otherwise 100,000."""

    num_actions: int = 1
    max_steps: int = 1

    def init(self, key):
        return key

    def reseed(self, state, key):
        return key

    def legal_actions(self, state):
        return jnp.ones(1, bool)

    def step(self, state, action):
        key, draw = jax.random.split(state)
        return key, 1e5 + jax.random.bernoulli(draw, 0.9)


@pytest.mark.slow
def test_a_long_mean_does_not_drift():
    states = mj.initial_states(Bet(), KEY, 4)
    result = mj.run_search(
        Bet(), states, KEY, algorithms.uct(), num_simulations=20_000, max_nodes=8
    )
    np.testing.assert_allclose(result.q_values - 1e5, 0.9, atol=0.02)


def test_a_look_ahead_adds_no_value_past_the_horizon():
    states = jnp.array([[[1.0, 3, 2]] * 3]), jnp.zeros(1, jnp.int32)
    look_ahead = mj.LookAhead(network=lambda x: (None, jnp.full(len(x), 100.0)))
    search = algorithms.pv_mcts(look_ahead)
    result = mj.run_search(Menu(), states, KEY, search, num_simulations=1, steps_left=1)
    assert result.q_values.tolist() == [[1, 3, 2]]


@pytest.mark.parametrize("policy", ["muzero_policy", "gumbel_muzero_policy"])
@pytest.mark.usual_cases("gumbel_muzero_policy")
@pytest.mark.slow
def test_a_drop_in_avoids_an_action_whose_reward_is_minus_infinity(policy):
    def step(_, key, action, embedding):
        zeros = jnp.zeros(action.shape)
        reward = jnp.where((action == 0) & (embedding == 0), -jnp.inf, 0.0)
        logits = jnp.zeros((len(action), 3))
        edge = {"reward": reward, "discount": zeros + 1, "prior_logits": logits, "value": zeros}
        return mctx.RecurrentFnOutput(**edge), embedding + 1

    zeros = jnp.zeros(4)
    root = mctx.RootFnOutput(prior_logits=jnp.zeros((4, 3)), value=zeros, embedding=zeros)
    output = getattr(mj, policy)(None, jax.random.key(0), root, step, 30)
    assert jnp.isfinite(output.search_tree.node_values).all()
    assert (output.action_weights.argmax(1) > 0).all()
