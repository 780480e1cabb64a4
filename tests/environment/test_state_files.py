"""Instances from files, for both commands and for `train`."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from tests.random_games import Gamble
from tests.toy_games import Errands

KEY = jax.random.key(0)
DISTANCES = np.arange(1, 51).reshape(2, 5, 5)


@pytest.mark.parametrize("env", [Errands(), Gamble(), mj.envs.SameGame(3, 4)], ids=repr)
def test_states_come_back_as_they_were_saved(env, tmp_path):
    states = mj.initial_states(env, KEY, 3)
    mj.save_states(tmp_path / "states.npz", states)
    assert jax.tree.all(
        jax.tree.map(jnp.array_equal, mj.load_states(tmp_path / "states.npz", env), states)
    )


def test_a_file_needs_only_what_differs_between_instances(tmp_path):
    np.savez_compressed(tmp_path / "own.npz", distance=DISTANCES, optimum=[40, 140])
    states = mj.load_states(tmp_path / "own.npz", Errands())
    assert states.distance.dtype == np.float32 and (states.distance == DISTANCES).all()
    assert states.is_visited.tolist() == [[True, False, False, False, False]] * 2


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"place": [0, 0]}, "has no array distance"),
        ({"distance": DISTANCES, "visited": np.eye(2, 5)}, "no array is_visited.*has no visited"),
        ({"distance": DISTANCES[:, :4, :4]}, r"shape \(2, 4, 4\).*needs \(5, 5\)"),
        ({"distance": DISTANCES, "place": [0]}, "equally many rows"),
        ({"distance": DISTANCES, "place": [0.5, 1]}, "place holds 0.5, which is no int32"),
        ({"distance": DISTANCES, "place": [2**40, 1]}, "which is no int32"),
        ({"distance": np.array([{}])}, "no .npz file of numbers"),
    ],
)
def test_a_file_that_does_not_fit_is_explained(arrays, cause, tmp_path):
    np.savez(tmp_path / "own.npz", **arrays)
    with pytest.raises(ValueError, match=cause):
        mj.load_states(tmp_path / "own.npz", Errands())


@dataclasses.dataclass(frozen=True)
class Prize:
    """Every move wins the instance's prize, so a score tells which instance was played."""

    num_actions: int
    max_steps: int = 1

    def init(self, key):
        return {"prize": jnp.zeros(self.num_actions), "turn": jnp.int32(0)}

    def legal_actions(self, state):
        return jnp.ones(self.num_actions, bool)

    def step(self, state, action):
        return state | {"turn": state["turn"] + 1}, state["prize"][action]

    def observe(self, state):
        return jnp.stack([state["prize"]] * 3, axis=1)


@pytest.mark.slow
def test_a_run_trains_and_validates_on_its_files_and_its_model_plays_another_size(
    command, tmp_path
):
    for name, prizes, size in (("train", [1, 1], 5), ("valid", [3, 5, 10], 5), ("test", [7, 8], 9)):
        np.savez(tmp_path / name, prize=np.repeat(prizes, size).reshape(-1, size))
    game, run = ("--game", f"{__name__}:Prize"), tmp_path / "run"
    sets = ("--instances", tmp_path / "train.npz", "--validation", tmp_path / "valid.npz")
    small = ("--games", 8, "--blocks", 0, "--generations", 1, "--simulations", 2)
    _, _, errors = command(
        "train", *game, "--game-option", "num_actions=5", *sets, *small, "--out", run
    )
    assert "an evaluation plays 3 games by pv-mcts, at 2 simulations a move" in errors

    def note(metrics, model):
        metrics["mine"] = 4

    config = mj.load_model(run).config.replace(generations=2)
    mj.training.train(Prize(5), config, run, resume=True, callback=note, progress=False)
    assert command("train", *game, "--out", run, "--resume")[0] == 0
    lines = [json.loads(line) for line in (run / "metrics.jsonl").read_text().splitlines()]
    figures = [(x["games"], x["mean_score"], x["evaluation_score"], x.get("mine")) for x in lines]
    assert figures == [(8, 1, 6, None), (16, 1, 6, 4)]
    other = ("--instances", tmp_path / "valid.npz")
    assert (
        "began with other instances" in command("train", *game, *other, "--out", run, "--resume")[2]
    )

    larger = (*game, "--game-option", "num_actions=9", "--instances", tmp_path / "test.npz")
    out = tmp_path / "out.json"
    command("evaluate", *larger, "--model", run, "--method", "policy", "--json", out)
    result = json.loads(out.read_text())
    assert (result["total"], result["simulations"], result["model"]) == (15, 0, str(run))
    further = ("--start-from", run, "--evaluate-every", 0, "--out", tmp_path / "larger")
    assert command("train", *larger, *further)[0] == 0
