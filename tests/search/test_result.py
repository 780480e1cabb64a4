"""What a search's result shows, and the tree that it starts from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax import algorithms
from tests.random_games import Gamble
from tests.search.test_in_jax import KEY, Wander, network


def test_an_empty_tree_starts_a_scan_that_keeps_trees():
    env, search, states = Wander(), algorithms.gumbel(network), jnp.array([1, 2])

    def move(carry, key):
        states, tree = carry
        result = mj.run_search(env, states, key, search, num_simulations=8, tree=tree)
        kept = mj.subtree(result.tree, result.action, room=8)
        return (jax.vmap(env.step)(states, result.action)[0], kept), result.visits.sum(1)

    empty = mj.empty_tree(env, states, search, num_simulations=8)
    _, visits = jax.lax.scan(move, (states, empty), jax.random.split(KEY))
    assert empty.capacity == 17 and (visits[0] == 8).all() and (visits[1] > 8).any()


@pytest.mark.parametrize("env", [Wander(), Gamble()])
@pytest.mark.usual_cases("env0")
def test_a_result_shows_its_line_its_depths_and_its_moves(env):
    states = mj.initial_states(env, jax.random.key(1), 2)
    result = mj.run_search(env, states, KEY, algorithms.mcts(), num_simulations=40)
    tree = jax.tree.map(
        lambda x: np.asarray(x[1]), result.tree.replace(positions=0 * result.action, instance=None)
    )
    is_chance = tree.statistics.get("is_chance", np.zeros_like(tree.parent, bool))

    depths = [0]
    for parent in tree.parent[1 : tree.size]:
        depths.append(depths[parent] + (not is_chance[parent]))
    assert result.depths()[1].tolist() == depths + [-1] * (len(tree.parent) - tree.size)

    (node,) = np.flatnonzero((tree.parent == 0) & (tree.action == result.action[1]))
    line = [tree.action[node]]
    while len(children := np.flatnonzero(tree.parent == node)):
        q = tree.reward + tree.discount * tree.value
        node = max(children, key=lambda child: (tree.visits[child], q[child]))
        line += [] if is_chance[tree.parent[node]] else [tree.action[node]]
    assert len(line) > 1
    assert result.principal_variation(8)[1].tolist() == line + [-1] * (8 - len(line))

    table = result.root_moves(1, env)
    assert table.visits.tolist() == sorted(result.visits[1][table.action].tolist(), reverse=True)
    assert table.visits.sum() == 40 and table.prior.sum() == pytest.approx(1)
    assert len(str(table).splitlines()) == len(table.action) + 1
    legend = mj.plotting.plot_tree(result, 1).axes[0].get_legend()
    assert legend.get_texts()[0].get_text() == "the principal variation"
