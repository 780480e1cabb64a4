"""What was written against a release, or stored by one, keeps working."""

import dataclasses
import importlib
import inspect
import json
import shutil

import jax
import pytest

import mcts_jax as mj
from envs import SameGame
from mcts_jax.recipes.presets import PRESETS
from tests import commands
from tests.toy_games import Maze, places

STORED = commands.ROOT / "tests" / "stored"
NAMES = json.loads((STORED / "names-0.1.json").read_text())
OUTPUTS = json.loads((STORED / "outputs-0.1.json").read_text())
KEY = jax.random.key(0)


@pytest.mark.parametrize("page", sorted((STORED / "examples-0.1").iterdir()), ids=lambda x: x.stem)
@pytest.mark.slow
def test_the_examples_of_the_first_manual_run(page, tmp_path, monkeypatch):
    shutil.copy(commands.ROOT / "tests" / "boards" / "same-digits.txt", tmp_path / "boards.txt")
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(encoding="utf-8"), page.name, "exec"), {"__name__": "__main__"})


def test_every_released_name_argument_and_member_is_there():
    assert mj.TwoNetworks  # which brings two attributes of `Tree`
    for place, parts in NAMES.items():
        if ":" not in place:
            continue
        module, name = place.split(":")
        public = getattr(importlib.import_module(module), name)
        if inspect.isfunction(public):
            assert [x for x in inspect.signature(public).parameters if x in parts] == parts, place
        else:
            fields = getattr(public, "__dataclass_fields__", {})
            assert [x for x in parts if not hasattr(public, x) and x not in fields] == [], place


@pytest.mark.parametrize("name", ["evaluate", "train"])
def test_every_released_flag_is_there(command, name):
    words = command(name, "--help")[1].replace(",", " ").split()
    assert set(NAMES[name]) - set(words) == set()


def test_renamed_fields_keep_their_old_names():
    class Drawn(mj.Selection):
        def score(self, edges, q):
            assert edges.luck is edges.noise and edges.replace(coin=q).node_noise is q
            return edges.luck

    algorithm = mj.algorithms.mcts(selection=Drawn())
    tree = mj.run_search(Maze(), places([11]), KEY, algorithm, num_simulations=3).tree
    assert tree.offer is tree.unexpanded and tree.twin is tree.large_visits is None


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_released_model_says_what_it_said(name):
    path = STORED / "models-format-1" / f"{name}.safetensors"
    model = mj.training.load_model(path if path.exists() else name)
    env = SameGame(**{field: x for field, x in model.game.items() if field != "name"})
    observe = jax.jit(lambda key: jax.vmap(env.observe)(mj.initial_states(env, key, 3)))
    logits, values = model.network(observe(KEY))
    assert values.tolist() == pytest.approx(OUTPUTS[name]["values"], rel=1e-4, abs=1e-2)
    if OUTPUTS[name]["logits"]:
        assert logits[0].tolist() == pytest.approx(OUTPUTS[name]["logits"], abs=1e-2)


def test_a_released_run_resumes_by_its_command_though_its_preset_has_changed(
    command, tmp_path, monkeypatch
):
    changed = PRESETS["beam"].config.replace(w_under=7.0, blocks=3, games=64, observation="moves")
    monkeypatch.setitem(PRESETS, "beam", PRESETS["beam"]._replace(config=changed))
    run = shutil.copytree(STORED / "beam-run-format-1", tmp_path / "run")
    began_with = (
        "--preset beam --size 4x4 --colors 3 --games 16 --replay-size 200 --batch-size 16 "
        "--evaluate-every 0 --evaluation-games 4 --channels 4"
    )
    flags = ("train", *began_with.split(), "--out", run, "--resume", "--generations")
    assert command(*flags, 2)[0] == 0
    second = commands.results(run)[1]  # the release itself went on to these figures
    assert (second["mean_score"], second["loss"]) == pytest.approx((389.81, 7.400), abs=0.01)

    fields = dataclasses.asdict(mj.load_model(run).config)
    changes = {x: fields[x] for x in ("games", "replay_size", "batch_size", "channels")}
    config = mj.training.preset(
        "beam", generations=2, evaluate_every=0, evaluation_games=4, **changes
    )
    model = mj.training.train(SameGame(4, 4, 3, observation="outlook"), config, run, resume=True)
    assert model.config.w_under == 2
    assert "w_under is 2.0, not 7.0" in command(*flags, 3, "--w-under", 7)[2]


def test_plain_search_scores_what_it_scored():
    env = SameGame(7, 7)
    states = mj.initial_states(env, KEY, 6)
    method = mj.named_algorithm("tabu-mcts", env).replace(ties="first")
    result = mj.solve(env, states, method=method, simulations=20, leaves=4)
    assert result.solution.score.tolist() == [1053, 1125, 32, 26, 34, 1019]
