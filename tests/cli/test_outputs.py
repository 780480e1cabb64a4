"""A finished search always shows its result, and no output replaces an input."""

import dataclasses
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcts_jax._base import messages
from mcts_jax.cli import report
from tests import commands

pytestmark = pytest.mark.filterwarnings("ignore:.*have no solution")
PICK = ("evaluate", "--game", f"{__name__}:Pick", "--random", 4, "--method", "greedy")
PICK += ("--simulations", 1)


@dataclasses.dataclass(frozen=True)
class Pick:
    """Some of its instances have no solution."""

    num_actions: int = 2
    max_steps: int = 2
    capacity: float = np.inf

    def init(self, key):
        return jax.random.bernoulli(key)

    def legal_actions(self, state):
        return jnp.ones(2, bool)

    def step(self, state, action):
        return state, jnp.where(state, -jnp.inf, 617.0 * action)

    def describe_action(self, action):
        return np.array([101, 205])[action]


def test_a_result_is_standard_json_that_a_later_search_can_start_from(command, tmp_path):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    command(*PICK, "--json", first)
    result = json.loads(first.read_text(), parse_constant=pytest.fail)
    assert result["game"]["capacity"] == np.inf
    assert {(x["score"], *x["moves"]) for x in result["boards"]} == {(None,), (1234, 205, 205)}
    assert command(*PICK, "--start", first, "--json", second)[0] == 0
    assert json.loads(second.read_text())["boards"] == result["boards"]


def test_the_scores_are_shown_if_the_disk_is_full(command, tmp_path, monkeypatch):
    def write(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(report, "write_whole", write)
    code, output, errors = command(*PICK, "--json", tmp_path / "out.json")
    assert code == 1 and "mean 1234" in output and "No space left" in errors


@pytest.mark.parametrize(
    ("flag", "source", "output"),
    [
        ("--opponent-model", "run/model.safetensors", "run/model.safetensors"),
        ("--model", "run", "run/model.safetensors"),
        ("--model", "run", "link/config.json"),
        ("--start", "run/metrics.jsonl", "link/metrics.jsonl"),
        ("--heuristic", "near:estimate", "near.py"),
    ],
)
def test_no_output_replaces_an_input(command, tmp_path, monkeypatch, flag, source, output):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copytree(commands.ROOT / "tests" / "stored" / "run-format-1", "run")
    (tmp_path / "link").symlink_to("run")
    (tmp_path / "near.py").write_text("estimate = abs")
    before = (tmp_path / output).read_bytes()
    code, _, errors = command("evaluate", "--random", 1, flag, source, "--json", output)
    assert code == 1 and f"would overwrite a file given to {flag}" in errors
    assert (tmp_path / output).read_bytes() == before


def test_no_picture_of_an_earlier_search_stays(command, tmp_path):
    (tmp_path / "tree.png").touch()
    (tmp_path / "notes.png").touch()
    command(*PICK, "--pictures", tmp_path)
    assert {x.name for x in tmp_path.iterdir()} == {"notes.png", "progress.png"}


def test_a_terminal_shows_brackets_as_they_are(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    with messages._in_terminal() as bar:
        bar.stage("drawing into run[seed=1]")
    assert "run[seed=1]" in capsys.readouterr().err
