"""The main paths as users compile them. The other tests turn XLA's optimisations off."""

import json
import os

import pytest

from envs import SameGame, parse_boards, replay_moves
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


def test_a_model_is_trained_and_played(tmp_path):
    commands.run("train", "--preset", "smoke", "--colors", 3, "--out", tmp_path / "run")
    assert_solved(tmp_path, "--model", tmp_path / "run", "--simulations", 16)
