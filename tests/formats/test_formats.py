"""What a release has stored opens, plays and resumes as it did.

The figures in models.json and runs.json are what the release of format 3 made of these files.
"""

import dataclasses
import gzip
import json
import shutil

import jax
import numpy as np
import pytest
import safetensors.numpy

import mcts_jax as mj
from mcts_jax import catalog, formats
from mcts_jax.config.options import TrainingConfig
from mcts_jax.config.presets import PRESETS
from mcts_jax.envs import SameGame
from mcts_jax.training import run_folder
from mcts_jax.training.checkpoints import Checkpoints
from mcts_jax.training.trainer import Trainer
from tests import commands
from tests.toy_games import Errands

STORED = commands.ROOT / "tests" / "stored"
MODELS = json.loads((STORED / "models.json").read_text())
RUNS = json.loads((STORED / "runs.json").read_text())
SHIPPED = sorted((commands.ROOT / "mcts_jax" / "models").glob("*.safetensors"))
KEY = jax.random.key(0)


def stored_model(name, folder):
    path = STORED / name
    if path.suffix == ".gz":
        (path := folder / "unpacked").write_bytes(gzip.decompress((STORED / name).read_bytes()))
    return mj.load_model(path)


def game_of(described):
    return Errands() if described["name"] == "Errands" else catalog.build(described)


def contents(path):
    with safetensors.safe_open(path, "numpy") as file:
        about = json.loads(file.metadata()["mcts_jax"])
    return about, safetensors.numpy.load_file(path)


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_says_what_it_said_also_once_it_is_saved_again(name, tmp_path):
    stored = stored_model(name, tmp_path)
    stored.save(tmp_path / "saved")
    saved, env = mj.load_model(tmp_path / "saved"), game_of(stored.game)
    ask = jax.jit(lambda model: model(jax.vmap(env.observe)(mj.initial_states(env, KEY, 3))))
    for logits, values, *_ in map(ask, (stored, saved)):
        assert values.tolist() == pytest.approx(MODELS[name]["values"], rel=1e-4, abs=1e-3)
        if MODELS[name]["logits"]:
            assert logits[0].tolist() == pytest.approx(MODELS[name]["logits"], rel=1e-4, abs=1e-3)
    assert jax.tree.structure(saved.searches) == jax.tree.structure(stored.searches)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
@pytest.mark.usual_cases(
    "models-format-1/mpv.safetensors",
    "models-format-2/guided.safetensors",
    "runs-format-3/policy-iteration-automatic",
)
def test_a_stored_model_searches_as_it_did(name, tmp_path):
    model, then = stored_model(name, tmp_path), MODELS[name]
    env, search = game_of(model.game), model.algorithm(then["search"])
    result = mj.run_search(env, mj.initial_states(env, KEY, 3), KEY, search, num_simulations=12)
    assert result.visits.tolist() == then["visits"]
    assert result.value.tolist() == pytest.approx(then["value"], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("path", [*SHIPPED, *STORED.rglob("*.safetensors")], ids=lambda x: x.stem)
def test_no_stored_model_depends_on_a_default_of_todays(path):
    about = formats.upgrade_model(contents(path)[0])
    assert about["training"].keys() == vars(TrainingConfig()).keys()

    def check(fields):
        if hasattr(mj, kind := fields.get("class", "")):
            declared = {field.name for field in dataclasses.fields(getattr(mj, kind))}
            assert fields.keys() - {"class"} == declared
        return fields

    json.loads(json.dumps(about["play"]), object_hook=check)


def test_a_model_plays_as_its_file_says_whatever_becomes_of_the_defaults(monkeypatch):
    monkeypatch.setattr("mcts_jax.models.play._VALUE_EXPLORATION", 9.0)
    assert mj.named_algorithm("pv-mcts", SameGame(7, 7)).selection.c == 2


@pytest.mark.parametrize("part", ["learnt_scale", "generation", "weights"])
def test_damage_to_any_part_of_a_model_is_found(part, tmp_path):
    mj.load_model("samegame-look-ahead-7x7").save(tmp_path / "model")
    about, weights = contents(tmp_path / "model")
    if part == "weights":
        next(iter(weights.values()))[...] += 1
    else:
        about[part] += 1
    safetensors.numpy.save_file(weights, tmp_path / "model", {"mcts_jax": json.dumps(about)})
    with pytest.raises(mj.ModelError, match="damaged"):
        mj.load_model(tmp_path / "model")


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
@pytest.mark.usual_cases(
    "run-format-1",
    "instance-run-format-2",
    "runs-format-3/beam-value",
    "runs-format-3/policy-iteration-automatic",
)
def test_a_stored_run_resumes_by_its_command_as_it_did(command, tmp_path, name):
    run = shutil.copytree(STORED / name, tmp_path / "run")
    total = len(commands.results(run)) + 1
    flags = (*RUNS[name]["flags"].split(), "--out", run, "--resume", "--generations", total)
    code, _, errors = command("train", *flags)
    assert code == 0, errors
    last, then = commands.results(run)[-1], RUNS[name]["next"]
    assert {x: last[x] for x in then} == pytest.approx(then, rel=1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_keeps_its_options_and_refuses_others(command, trained, tmp_path, name):
    run = shutil.copytree(STORED / name, tmp_path / "run")
    stored = run_folder.read_settings(run)
    assert (
        formats.upgrade_run(json.loads((run / "config.json").read_text()))["training"].keys()
        == vars(TrainingConfig()).keys()
    )
    flags = ("train", *RUNS[name]["flags"].split(), "--out", run, "--resume")
    assert "not 7.0" in command(*flags, "--w-under", 7)[2]
    assert "games is" in command(*flags, "--games", mj.training.TrainingConfig.games)[2]
    assert stored.config.games != mj.training.TrainingConfig.games and trained == []


def test_a_program_resumes_its_run_though_its_preset_has_changed(trained, tmp_path, monkeypatch):
    run = shutil.copytree(STORED / "runs-format-3" / "look-ahead-value", tmp_path / "run")
    changed = PRESETS["look-ahead"].config.replace(w_under=7.0, observation="moves")
    monkeypatch.setitem(PRESETS, "look-ahead", PRESETS["look-ahead"]._replace(config=changed))
    config = mj.training.preset("look-ahead", games=8, generations=2)
    mj.training.train(SameGame(4, 4, 3), config, run, resume=True)
    ((game, resumed),) = trained
    assert (game["observation"], resumed.w_under, resumed.generations) == ("outlook", 16, 2)
    with pytest.raises(mj.training.RunError, match="games is 8, not 9"):
        mj.training.train(SameGame(4, 4, 3), config.replace(games=9), run, resume=True)


def test_an_old_replay_keeps_every_sample_with_its_own_instance(tmp_path):
    run = shutil.copytree(STORED / "instance-run-format-2", tmp_path / "run")
    fresh = Trainer(Errands(), mj.load_model(run).config).first_state(warm=False)
    replay = jax.device_get(Checkpoints(run).restore(fresh)[0].replay)
    assert sum(queue.total for queue in replay.queues) == 8 * 4
    assert len(replay.instances.distance) <= 9
    samples, states = replay.training.samples, replay.states_of(replay.training.samples)
    last_moves = np.flatnonzero(replay.training.in_use & ((~states.is_visited).sum(1) == 1))
    distances = states.distance[
        last_moves, states.place[last_moves], states.is_visited[last_moves].argmin(1)
    ]
    assert len(last_moves) >= 6 and (samples.targets["value"][last_moves] == -distances).all()


def test_a_stored_result_is_replayed_and_built_on(command):
    boards, result = ("evaluate", "--random", 3, "--size", "5x5"), STORED / "result-format-1.json"
    assert "total 1049," in command(*boards, "--moves", result)[1]
    building = ("--start", result, "--target", -1000, "--method", "mcts")
    assert "total 1049," in command(*boards, *building)[1]
