"""A tree that the caller keeps is used only where it fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax.envs import SameGame

ENV, KEY, SEARCH = SameGame(7, 7, 4), jax.random.key(0), mj.algorithms.mcts()
pytestmark = pytest.mark.xdist_group("kept trees")


@pytest.fixture(scope="module")
def after_a_move():
    states = mj.initial_states(ENV, KEY, 4)
    first = mj.run_search(ENV, states, KEY, SEARCH, num_simulations=30, max_nodes=64)
    return jax.vmap(ENV.step)(states, first.action)[0], mj.subtree(first.tree, first.action)


def assert_replays(states, solution):
    step, legal_actions = jax.jit(ENV.step), jax.jit(ENV.legal_actions)
    for lane, (actions, length, score) in enumerate(zip(*solution, strict=True)):
        state, total = states._replace(board=states.board[lane]), 0
        for action in actions[:length]:
            assert legal_actions(state)[action]
            state, reward = step(state, action)
            total += reward
        assert total == score


def test_only_the_lanes_of_other_boards_start_new_trees(after_a_move):
    states, kept = after_a_move
    others = mj.initial_states(ENV, jax.random.key(1), 4)
    states = states._replace(board=jnp.concatenate([states.board[:2], others.board[2:]]))
    result = mj.run_search(ENV, states, KEY, SEARCH, num_simulations=30, tree=kept)
    assert kept.visits[:, 0].min() > 1
    assert result.tree.visits[:, 0].tolist() == [*(kept.visits[:2, 0] + 30).tolist(), 31, 31]
    assert_replays(states, result.solution)


@pytest.mark.parametrize("max_nodes", [4, 200])
@pytest.mark.usual_cases("4")
def test_a_kept_tree_takes_the_size_that_is_asked_for(after_a_move, max_nodes):
    states, kept = after_a_move
    result = mj.run_search(
        ENV, states, KEY, SEARCH, num_simulations=150, tree=kept, max_nodes=max_nodes
    )
    assert result.tree.capacity == max_nodes
    assert result.tree.size.max() > min(max_nodes - 1, 64)
    np.testing.assert_array_equal(result.tree.visits[:, 0], kept.visits[:, 0] + 150)
    assert_replays(states, result.solution)
