"""Vodopivec's Sarsa-UCT(λ)."""

import functools
import random

import jax
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms, run_search
from mcts_jax.envs import RandomWalk, ShortestWalk
from tests import plain_search
from tests.toy_games import Maze, places

KEY = jax.random.key(0)
CODES = [11, 222, 3333, 4444, 5555, 6006]


@pytest.mark.parametrize("is_local", [True, False], ids=["space-local", "global"])
@pytest.mark.usual_cases("space-local")
def test_sarsa_uct_goes_right_as_often_as_its_published_form(is_local):
    env, draws = ShortestWalk(11, 300), random.Random(0)
    normalization = mj.SpaceLocal() if is_local else mj.GlobalBounds()
    algorithm = algorithms.sarsa_uct(normalization=normalization)
    result = run_search(env, mj.initial_states(env, KEY, 256), KEY, algorithm, num_simulations=200)
    published = [
        plain_search.sarsa_uct_goes_right(11, 200, 0.9, is_local, draws) for _ in range(120)
    ]
    assert (result.action == 1).mean() == pytest.approx(np.mean(published), abs=0.12)


def test_sarsa_with_full_traces_is_uct():
    search = functools.partial(run_search, Maze(), places(CODES), KEY, num_simulations=60)
    sarsa = search(algorithms.sarsa_uct(trace_decay=1.0, normalization=mj.GlobalBounds()))
    np.testing.assert_array_equal(sarsa.tree.value, search(algorithms.uct()).tree.value)


@pytest.mark.parametrize("decay", [1.0, 0.5])
@pytest.mark.slow
def test_random_walk_values_converge(decay):
    env = RandomWalk(7, max_steps=200)
    algorithm = algorithms.sarsa_uct(
        selection=mj.Greedy(epsilon=1.0),
        backup=mj.TemporalDifference(trace_decay=decay, initial_value=0.5),
        transpositions=True,
        new_nodes=None,
    )
    states = mj.initial_states(env, KEY, 32)
    tree = run_search(env, states, KEY, algorithm, num_simulations=500, max_nodes=16).tree
    for position in range(1, 6):
        canonical = (tree.states.position == position) & (tree.visits > 0)
        assert (canonical.sum(1) == 1).all()
        assert tree.value[canonical].mean() == pytest.approx(position / 6, abs=0.02)
