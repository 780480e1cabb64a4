"""Seify (2020): its equations and its network. `search/test_search.py` has its whole search."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import mcts_jax as mj
from mcts_jax import (
    networks,
    run_search,
)
from mcts_jax.envs import SameGame
from mcts_jax.training import (
    losses,
)
from tests import toy_games as toy
from tests.search.test_look_ahead import nodes_of
from tests.toy_games import Maze, places

KEY = jax.random.key(0)
CODES = [11, 222, 3333, 4444, 5555, 6006]
WIDE = Maze(num_actions=9, max_steps=4)


def returns_through(tree, nodes):
    """With a value that is a hash, each node was the leaf of its visits less its children's."""
    found = {node: [] for node in nodes}
    for node in reversed(nodes):
        found[node] += [tree.estimate[node]] * (tree.visits[node] - len(found[node]))
        if node:
            found[tree.parent[node]] += [tree.reward[node] + x for x in found[node]]
    return found


def test_a_mixed_backup_follows_its_equation():
    algorithm = mj.Algorithm(evaluator=toy.Hashed(), backup=mj.MixedBackup(max_weight=0.3))
    result = run_search(WIDE, places(CODES), KEY, algorithm, num_simulations=60)
    tree, nodes = nodes_of(result.tree, 1)
    found = returns_through(tree, nodes)
    for node in (x for x in nodes if tree.parent[x] == 0):
        q = tree.reward[node] + 0.3 * max(found[node]) + 0.7 * np.mean(found[node])
        assert result.q_values[1, tree.action[node]] == pytest.approx(q, abs=1e-3)


def test_sp_mcts_selects_by_its_equation():
    selection = mj.SinglePlayerUCB(c=20.0, d=900.0, max_weight=0.5)
    algorithm = mj.Algorithm(
        evaluator=toy.Hashed(), selection=selection, normalization=mj.NoNormalization()
    )
    results = [
        run_search(WIDE, places(CODES), KEY, algorithm, num_simulations=n, max_nodes=64)
        for n in range(30, 50)
    ]
    for before, after in itertools.pairwise(results):
        for number in range(len(CODES)):
            tree, nodes = nodes_of(before.tree, number)
            found, scores = returns_through(tree, nodes), {}
            for node in (x for x in nodes if tree.parent[x] == 0):
                r, n = tree.reward[node] + np.array(found[node], float), tree.visits[node]
                deviation = math.sqrt((np.square(r).sum() - n * r.mean() ** 2 + 900) / n)
                bonus = 20 * math.sqrt(math.log(tree.visits[0]) / n)
                scores[tree.action[node]] = r.mean() + 0.5 * r.max() + bonus + deviation
            assert (after.visits - before.visits)[number].argmax() == max(scores, key=scores.get)


@pytest.mark.parametrize(("side", "count"), [(7, 459_569), (10, 790_820), (15, 2_814_945)])
def test_the_policy_network_has_the_published_size(side, count):
    network = nnx.eval_shape(
        lambda: networks.ThesisPolicyNetwork((side, side, 6), side**2, rngs=nnx.Rngs(0))
    )
    assert sum(x.size for x in jax.tree.leaves(nnx.state(network, nnx.Param))) == count


def test_losses_follow_the_equations():
    loss = losses.value_loss(jnp.array([2.0, 3.0]), jnp.array([5.0, 1.0]), w_under=2.0, w_over=0.5)
    assert loss.tolist() == [18, 2]
    assert losses.value_weight(jnp.float32(8)) == 0.25

    env = SameGame(3, 2, 3)
    states = env.from_grids([[[0, 1, 1], [0, 0, 2]]])
    policy = jnp.array([[0.75, 0, 0, 0.25, 0, 0]])
    target, _ = losses.spread_policy(env, states, policy)
    assert target.tolist() == [[0.25, 0.25, 0.25, 0.125, 0, 0.125]]
    assert losses.policy_loss(env, states, jnp.zeros((1, 6)), policy) == pytest.approx(np.log(5))
