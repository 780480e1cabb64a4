"""A TPU's rows, several of which share a line, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from mcts_jax._base import platforms
from mcts_jax.envs import SameGame
from mcts_jax.search.trees import storage
from mcts_jax.solvers.tree.sizing import search_bytes

TREES, NODES, LANES = 3, 21, 6
COMBINE = {"set": lambda old, new: new, "add": np.add, "min": np.minimum, "max": np.maximum}


@pytest.fixture(autouse=True)
def on_a_tpu(monkeypatch):
    monkeypatch.setattr(platforms, "known_platform", lambda: "tpu")


@pytest.mark.parametrize(
    ("row", "dtype", "combine"),
    [
        ((5,), np.float32, "set"),
        ((2, 20), np.uint32, "set"),
        ((3,), bool, "set"),
        ((130,), np.int32, "set"),
        ((17,), np.int32, "max"),
        ((17,), np.float32, "min"),
        ((4,), bool, "max"),
        ((64,), np.int32, "add"),
    ],
)
def test_a_write_changes_its_own_rows_and_no_others(row, dtype, combine):
    random = np.random.default_rng(0)
    field = random.integers(-3, 4, (TREES, NODES, *row)).astype(dtype)
    values = random.integers(-3, 4, (TREES * LANES, *row)).astype(dtype)
    if dtype is np.float32:
        field[:, ::2, 0], values[::3, 1], values[1::3, 1] = np.nan, np.nan, -np.inf
    # The nodes are so near each other that many share a line.
    nodes = np.concatenate([13 + random.permutation(8)[:LANES] for _ in range(TREES)])
    where, tree = random.random(len(nodes)) < 0.7, np.arange(len(nodes)) // LANES
    expected = field.copy()
    at = tree[where], nodes[where]
    expected[at] = COMBINE[combine](field[at], values[where])

    @jax.jit
    def written(field, nodes):
        rows = storage.write(storage.as_rows(field), nodes, values, where, combine=combine)
        return storage.as_arrays(rows), storage.read(rows, nodes)

    whole, read = written(field, jnp.int32(nodes))
    np.testing.assert_array_equal(whole, expected)
    np.testing.assert_array_equal(read, expected[tree, nodes])


@pytest.mark.parametrize("name", ["gumbel", "pv-mcts", "policy-mcts"])
def test_a_node_with_look_ahead_is_little_larger_than_a_plain_one(name):
    def bytes_a_node(name):
        algorithm = mj.named_algorithm(name, env).replace(keep_tree=False, add_best_solution=False)
        return search_bytes(env, algorithm, 1000)

    env = SameGame()
    assert bytes_a_node(name) < 1.5 * bytes_a_node("mcts")
