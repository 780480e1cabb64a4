"""The programs for a GPU and a TPU, run here, give what the CPU's give."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from benchmarks.as_if import as_if_on
from mcts_jax import algorithms
from mcts_jax._base.arrays import to_stored
from mcts_jax.envs import SameGame
from tests import commands
from tests.random_games import DuelWithDice, positions
from tests.toy_games import Hashed, Maze, places

KEY = jax.random.key(0)
pytestmark = pytest.mark.slow


def value(observations):
    return None, 100 * jnp.sin(900 * observations.reshape(len(observations), -1).sum(1))


# Noise is drawn by slot, and slots differ by platform. So these use none to choose between edges.
def several_leaves():
    algorithm = algorithms.mcts(evaluator=Hashed(), leaves=3, ties="first")
    return mj.run_search(Maze(9), places(range(5)), KEY, algorithm, num_simulations=50).tree


def kept_look_ahead():
    algorithm = algorithms.pv_mcts(
        mj.LookAhead(network=value), backup=mj.MaxBackup(), drop_duplicates=True, ties="first"
    )
    return mj.play_games(Maze(), places(range(5)), KEY, algorithm, num_simulations=9)


def chance():
    algorithm = algorithms.mcts(transpositions=True, ties="first")
    return mj.run_search(DuelWithDice(), positions(range(5)), KEY, algorithm, num_simulations=30)


def samegame():
    env, algorithm = SameGame(7, 6, 3), algorithms.mcts(rollout="tabu", ties="first")
    return mj.run_search(env, mj.initial_states(env, KEY, 3), KEY, algorithm, num_simulations=20)


def edits():
    env = SameGame(7, 6, 3)
    return mj.anneal(env, mj.initial_states(env, KEY, 3), KEY, iterations=5).best


def long_floods():
    """A snake, which takes more spreads than a GPU makes without a test."""
    board = np.zeros((15, 15), int)
    board[1::2] = 1 + np.arange(15) % 2
    board[1::4, 0] = board[3::4, -1] = 0
    env = SameGame(15, 15, 3)
    states = env.from_grids([board])
    return mj.anneal(env, states, KEY, iterations=3).best


def diverse_beam():
    env = SameGame(7, 6, 3)
    return mj.beam_search(env, mj.initial_states(env, KEY, 3), width=20, diversity=3).best


def beam():
    return mj.beam_search(Maze(9), places(range(8)), value, width=100)


@pytest.mark.parametrize(
    "program",
    [several_leaves, kept_look_ahead, chance, samegame, edits, long_floods, beam, diverse_beam],
)
@pytest.mark.usual_cases("several_leaves", "samegame", "long_floods", "diverse_beam")
def test_every_platform_gives_the_same(program):
    expected = jax.tree.leaves(program())
    for platform in ("gpu", "tpu"):
        with as_if_on(platform):
            for found, wanted in zip(jax.tree.leaves(program()), expected, strict=True):
                np.testing.assert_allclose(to_stored(found), to_stored(wanted), 1e-5, 1e-4)


def test_a_method_of_the_users_gets_plain_arrays():
    class Reading(Hashed):
        def between_rounds(self, env, tree, simulations, on_new_priors, backup):
            return tree.replace(estimate=tree.untried.sum(-1))

    with as_if_on("tpu"):
        algorithm = mj.Algorithm(evaluator=Reading())
        tree = mj.run_search(Maze(), places([11]), KEY, algorithm, num_simulations=3).tree
    np.testing.assert_allclose(tree.estimate, tree.untried.sum(-1), 1e-6)


SHARDED = """
import re, jax, mcts_jax as mj
from tests.toy_games import Maze, places
jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.make_mesh((2,), ("roots",), (jax.sharding.AxisType.Auto,))
search = mj.algorithms.gumbel(leaves=2)
key = jax.random.key(0)
visits = jax.jit(lambda x: mj.run_search(Maze(), x, key, search, num_simulations=9).visits)
states = jax.device_put(places(range(64)), jax.NamedSharding(mesh, jax.P("roots")))
program = visits.lower(states).compile()
assert "all-reduce" in program.as_text()
assert not re.search("all-gather|all-to-all", program.as_text())
assert (program(states) == visits(places(range(64)))).all()
"""


def test_a_batch_that_jit_shards_is_never_gathered():
    options = {"cwd": commands.ROOT, "env": commands.environment(), "capture_output": True}
    done = subprocess.run([sys.executable, "-c", SHARDED], **options)
    assert done.returncode == 0, done.stderr.decode()
