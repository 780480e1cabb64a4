"""The main paths as users compile them. The other tests turn XLA's optimisations off."""

import json
import os
import subprocess
import sys

import pytest

from mcts_jax.envs import SameGame, parse_boards, replay_moves
from tests import commands

pytestmark = pytest.mark.slow
BOARD = "0 1 2 0 1\n0 1 1 2 2\n2 0 1 2 0\n2 2 0 0 1\n1 1 0 2 1\n"


@pytest.fixture(autouse=True)
def optimisations(monkeypatch):
    environment = {name: x for name, x in os.environ.items() if name != "XLA_FLAGS"}
    monkeypatch.setattr(commands, "environment", lambda: environment | {"JAX_PLATFORMS": "cpu"})


def assert_solved(folder, *flags):
    (folder / "board.txt").write_text(BOARD)
    out = folder / "out.json"
    commands.run("evaluate", "--boards", folder / "board.txt", "--json", out, *flags)
    env, (board,) = SameGame(5, 5, 3), json.loads(out.read_text())["boards"]
    (replayed,) = replay_moves(env, env.from_grids(parse_boards(BOARD)), [board["moves"]])
    assert replayed["finished"] and replayed["score"] == board["score"]
    return board["score"]


def test_the_default_solver_clears_a_board(tmp_path):
    assert assert_solved(tmp_path, "--seconds", 0.5) > 1000


@pytest.mark.slow
def test_a_model_is_trained_and_played(tmp_path):
    commands.run("train", "--preset", "smoke", "--colors", 3, "--out", tmp_path / "run")
    assert_solved(tmp_path, "--model", tmp_path / "run", "--simulations", 16)


LONE_TREES_UNDER_VMAP = """
import re
import jax, mcts_jax as mj
from mcts_jax.envs import ShortestWalk

def search(state):
    return mj.run_search(env, state, key, mj.algorithms.uct(), num_simulations=1000).policy

env, key = ShortestWalk(7, max_steps=20), jax.random.key(0)
roots = jax.tree.map(lambda x: x[:, None], mj.initial_states(env, key, 2))
loops = jax.jit(jax.vmap(search)).lower(roots).compile().as_text().split("ENTRY")[0]
assert "[2,1,1001" in loops
print(len(re.findall(r"\\[2,1,1001[],].* copy\\(", loops)))
"""


def test_no_tree_is_copied_at_each_simulation_of_lone_roots_under_vmap():
    command = [sys.executable, "-c", LONE_TREES_UNDER_VMAP]
    copies = subprocess.check_output(command, cwd=commands.ROOT, env=commands.environment())
    assert int(copies) == 0
