"""The whole tree at once, which an accelerator takes, beside walking and beside mctx."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import mctx
import numpy as np
import pytest

import mcts_jax as mj
from benchmarks.as_if import as_if_on
from mcts_jax import algorithms
from mcts_jax.search.engine import whole_tree
from mcts_jax.search.trees.all_nodes import returns_along
from tests.adapters import test_mctx as beside_mctx
from tests.random_games import Duel, Solitaire, positions
from tests.toy_games import Hashed, Maze, places

KEY = jax.random.key(0)
MAZE, CODES = Maze(5, 7), range(100, 124)
pytestmark = pytest.mark.slow


@contextlib.contextmanager
def on_a_gpu(*, at_once=True):
    """It also checks which way the searches take."""
    with as_if_on("gpu"), mock.patch.object(whole_tree, "descend", wraps=whole_tree.descend) as spy:
        yield
    assert spy.called == at_once


def assert_both_ways_agree(program, *, at_once=True):
    walking = program()
    with on_a_gpu(at_once=at_once):
        found = program()
    for ours, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(walking), strict=True):
        np.testing.assert_allclose(ours, wanted, rtol=1e-4, atol=1e-4)


def searched(env, states, algorithm, simulations=45, **options):
    result = mj.run_search(env, states, KEY, algorithm, num_simulations=simulations, **options)
    tree = result.tree
    return result.action, result.visits, result.solution, tree.parent, tree.visits, tree.value


def network(observations):
    mixed = observations @ jnp.arange(900.0, 900 + observations.shape[1])
    return lambda actions: (
        jnp.sin(mixed[:, None] * jnp.arange(1.0, actions + 1)[None]),
        jnp.cos(mixed),
    )


def maze_network(observations):
    return network(observations)(MAZE.num_actions)


# Noise is drawn by slot, and the two ways have different slots. So these break ties in order.
FIRST = {"ties": "first"}
SEARCHES = {
    "gumbel": algorithms.gumbel(maze_network, **FIRST),
    "pv-mcts": algorithms.pv_mcts(maze_network, **FIRST),
    "policy-mcts": algorithms.policy_mcts(maze_network, **FIRST),
    "max-backup": algorithms.pv_mcts(maze_network, backup=mj.MaxBackup(), **FIRST),
    "discounted": algorithms.gumbel(maze_network, backup=mj.MaxBackup(discount=0.8), **FIRST),
    "mcts": algorithms.mcts(evaluator=Hashed(), **FIRST),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_both_ways_grow_the_same_trees(name):
    assert_both_ways_agree(lambda: searched(MAZE, places(CODES), SEARCHES[name]))


def test_both_ways_fill_a_small_tree_alike():
    search = SEARCHES["max-backup"]
    assert_both_ways_agree(lambda: searched(MAZE, places(CODES), search, max_nodes=12))


@pytest.mark.parametrize(("env", "backup"), [(Solitaire(), mj.Backup()), (Duel(), mj.MaxBackup())])
def test_both_ways_agree_on_generated_games(env, backup):
    algorithm = algorithms.pv_mcts(lambda x: network(x)(env.num_actions), backup=backup, **FIRST)
    assert_both_ways_agree(lambda: searched(env, positions(range(60)), algorithm, 25))


def test_the_max_backup_finds_the_exact_values_of_two_players():
    env, seeds = Duel(), range(20)
    algorithm = algorithms.pv_mcts(lambda x: network(x)(env.num_actions), backup=mj.MaxBackup())
    algorithm = algorithm.replace(keep_tree=False)
    with on_a_gpu():
        tree = mj.run_search(env, positions(seeds), KEY, algorithm, num_simulations=100).tree
    exact = [max(env.q_values(seed).values()) for seed in seeds]
    np.testing.assert_allclose(tree.value[:, 0], exact, atol=1e-4)


def test_both_ways_play_the_same_games_with_kept_trees():
    algorithm = SEARCHES["max-backup"].replace(keep_tree=True)
    assert_both_ways_agree(
        lambda: mj.play_games(MAZE, places(CODES), KEY, algorithm, num_simulations=20).played
    )


def test_both_ways_agree_under_vmap():
    states = jax.tree.map(lambda x: x.reshape(4, -1), places(CODES))
    assert_both_ways_agree(
        lambda: jax.vmap(lambda x: searched(MAZE, x, SEARCHES["gumbel"]))(states)
    )


def test_both_ways_agree_within_solve():
    def solved():
        method = SEARCHES["gumbel"]
        return mj.solve(MAZE, places(CODES), method=method, simulations=12, progress=False).solution

    assert_both_ways_agree(solved)


class ThroughEdges(mj.Selection):
    def score(self, edges, q):
        return q + edges.prior * jnp.sqrt(edges.total(edges.visits) + 1) / (1 + edges.visits)


class OverItsOwnAxis(mj.Selection):
    def score(self, edges, q):
        total = jnp.where(edges.available, edges.visits, 0).sum(0, keepdims=True)
        return q + edges.prior * jnp.sqrt(total + 1) / (1 + edges.visits)


@pytest.mark.parametrize(("rule", "at_once"), [(ThroughEdges(), True), (OverItsOwnAxis(), False)])
def test_a_rule_of_the_users_works_however_it_reduces(rule, at_once):
    algorithm = mj.Algorithm(selection=rule, evaluator=Hashed(), **FIRST)
    assert_both_ways_agree(lambda: searched(MAZE, places(CODES), algorithm), at_once=at_once)


def test_a_backup_that_revises_by_level_walks():
    class Halving(mj.MaxBackup):
        def revise(self, tree, nodes, where, context):
            tree = super().revise(tree, nodes, where, context)
            return tree.replace(value=tree.value * jnp.where(where, 0.5, 1)[:, None])

    algorithm = SEARCHES["pv-mcts"].replace(backup=Halving())
    with on_a_gpu(at_once=False):
        searched(MAZE, places(CODES), algorithm, 3)


@pytest.mark.parametrize("policy", beside_mctx.POLICIES)
@pytest.mark.parametrize("depth", [None, 3])
def test_the_drop_in_equals_mctx(policy, depth):
    options = {"invalid_actions": beside_mctx.invalid_actions(), "max_depth": depth}
    theirs = beside_mctx.run(mctx, policy, *beside_mctx.model(), 70, **options)
    with on_a_gpu():
        ours = beside_mctx.run(mj, policy, *beside_mctx.model(), 70, **options)
    beside_mctx.assert_same_search(ours, theirs)


@pytest.mark.every_platform
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_with_no_loop_inside_a_simulation(platform):
    def weights(params, root):
        policy = mj.gumbel_muzero_policy(params, KEY, root, beside_mctx.recurrent_fn, 61)
        return policy.action_weights

    program = jax.export.export(jax.jit(weights), platforms=[platform])(*beside_mctx.model())
    # Newer versions of JAX spell out a scan primitive as a function with a loop.
    functions = program.mlir_module().split("func.func")
    loops = sum(
        x.count("stablehlo.while") for x in functions if "@chlo.scan" not in x.split("(")[0]
    )
    assert loops == 2  # over the ancestors, and over the simulations


@pytest.mark.parametrize("nodes", [1, 2, 9, 10, 37])
def test_returns_along_a_path_follow_their_recursion(nodes):
    rng = np.random.default_rng(nodes)
    reward, least = rng.normal(size=(2, 50, nodes)).astype(np.float32)
    discount = rng.choice(np.float32([1, 0.9, 0, -1]), (50, nodes))
    on_path = (rng.random((50, nodes)) < 0.6) | (np.arange(nodes) == 0)
    leaf = np.where(on_path, np.arange(nodes), 0).max(1)
    tree = mock.Mock(reward=reward, discount=discount, capacity=nodes)
    found = np.asarray(returns_along(tree, on_path, leaf, jnp.full((50, 1), 0.25), least))

    for row in range(50):
        value = 0.25
        for place, node in enumerate(np.flatnonzero(on_path[row])[::-1]):
            value = max(value, least[row, node]) if place else value
            assert found[row, node] == pytest.approx(value, abs=1e-5)
            value = reward[row, node] + discount[row, node] * value
