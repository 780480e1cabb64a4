"""What was written against a release, or stored by one, keeps working."""

import dataclasses
import importlib
import inspect
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcts_jax as mj
from envs import SameGame
from mcts_jax import catalog
from mcts_jax.recipes.presets import PRESETS
from mcts_jax.search.moves import guides
from mcts_jax.search.moves.network import legal_priors
from mcts_jax.training.checkpoints import Checkpoints
from mcts_jax.training.trainer import Trainer
from tests import commands
from tests.toy_games import Errands, Maze, places

STORED = commands.ROOT / "tests" / "stored"
RELEASES = [json.loads(path.read_text()) for path in sorted(STORED.glob("names-*.json"))]
SEARCHES = json.loads((STORED / "searches-0.2.json").read_text())
OUTPUTS = json.loads((STORED / "outputs-0.1.json").read_text())
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "page", sorted(STORED.glob("examples-*/*")), ids=lambda x: f"{x.parent.name}-{x.stem}"
)
@pytest.mark.slow
@pytest.mark.usual_cases(
    "examples-0.1-api", "examples-0.2-README", "examples-0.2-games", "examples-0.2-mctx"
)
def test_the_examples_of_each_released_manual_run(page, tmp_path, monkeypatch):
    shutil.copy(commands.ROOT / "tests" / "boards" / "same-digits.txt", tmp_path / "boards.txt")
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text(encoding="utf-8"), page.name, "exec"), {"__name__": "__main__"})


def test_every_released_name_argument_and_member_is_there():
    assert mj.Algorithm  # which brings some attributes of `Tree` and `Edges`
    for place, parts in (item for names in RELEASES for item in names.items()):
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
    assert {flag for names in RELEASES for flag in names[name]} - set(words) == set()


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
    second = commands.results(run)[1]  # the release itself went on to this figure
    assert second["mean_score"] == pytest.approx(389.81, abs=0.01)

    fields = dataclasses.asdict(mj.load_model(run).config)
    changes = {x: fields[x] for x in ("games", "replay_size", "batch_size", "channels")}
    config = mj.training.preset(
        "beam", generations=2, evaluate_every=0, evaluation_games=4, **changes
    )
    model = mj.training.train(SameGame(4, 4, 3, observation="outlook"), config, run, resume=True)
    assert model.config.w_under == 2
    assert "w_under is 2.0, not 7.0" in command(*flags, 3, "--w-under", 7)[2]


@pytest.mark.parametrize("path", SEARCHES)
@pytest.mark.slow
def test_a_model_of_the_second_release_searches_as_it_did(path, tmp_path, monkeypatch):
    # The release wrongly applied a temperature to cells, as happens here without the network.
    monkeypatch.setattr(guides, "legal_priors", lambda *given: legal_priors(*given[:4]))
    mj.load_model(STORED / path).save(tmp_path / "model")
    for model in map(mj.load_model, (STORED / path, tmp_path / "model")):
        env = catalog.build(model.game)
        result = mj.run_search(
            env, mj.initial_states(env, KEY, 3), KEY, model.algorithm(), num_simulations=12
        )
        assert result.visits.tolist() == SEARCHES[path]["visits"]
        assert result.value.tolist() == pytest.approx(SEARCHES[path]["value"], rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("alphazero-run-format-2", "--game tic-tac-toe --method alphazero"),
        ("instance-run-format-2", "--game tests.toy_games:Errands"),
    ],
)
@pytest.mark.slow
def test_a_run_of_the_second_release_resumes_by_its_command(command, tmp_path, name, flags):
    run = shutil.copytree(STORED / name, tmp_path / "run")
    began_with = (
        f"--preset quick {flags} --network dense --games 8 --simulations 3 --evaluate-every 0 "
        "--replay-size 60 --batch-size 8 --channels 4 --blocks 1"
    )
    assert (
        command("train", *began_with.split(), "--out", run, "--resume", "--generations", 2)[0] == 0
    )
    first, second = commands.results(run)
    assert second["replay_size"] > first["replay_size"]
    assert isinstance(mj.load_model(run).algorithm().selection, mj.Gumbel)  # as it was trained


def test_an_old_replay_keeps_every_sample_with_its_own_instance(tmp_path):
    run = shutil.copytree(STORED / "instance-run-format-2", tmp_path / "run")
    fresh = Trainer(Errands(), mj.load_model(run).config.recipe()).first_state(warm=False)
    replay = jax.device_get(Checkpoints(run).restore(fresh)[0].replay)
    assert (
        sum(queue.total for queue in replay.queues) == 8 * 4 and len(replay.instances.distance) <= 9
    )
    samples, states = replay.training.samples, replay.states_of(replay.training.samples)
    last_moves = np.flatnonzero(replay.training.in_use & ((~states.is_visited).sum(1) == 1))
    distances = states.distance[
        last_moves, states.place[last_moves], states.is_visited[last_moves].argmin(1)
    ]
    assert len(last_moves) >= 6 and (samples.targets["value"][last_moves] == -distances).all()


def test_a_released_result_is_replayed_and_built_on(command):
    boards, result = ("evaluate", "--random", 3, "--size", "5x5"), STORED / "result-format-1.json"
    assert "total 1049," in command(*boards, "--moves", result)[1]
    assert (
        "total 1049,"
        in command(*boards, "--start", result, "--target", -1000, "--method", "mcts")[1]
    )


def test_a_choice_reads_the_highest_return_by_its_released_names():
    class Highest(mj.Selection):
        statistics = {"highest_excess": jnp.float32, "squared_excess": jnp.float32}  # noqa: RUF012

        def score(self, edges, q):
            return edges.noise

        def conclude(self, edges, q):
            assert edges.solved is None and edges.variance.shape == q.shape
            return edges.q_max, edges.q_max

    search = mj.algorithms.mcts(selection=Highest())
    result = mj.run_search(Maze(), places([11]), KEY, search, num_simulations=2000)
    assert result.policy.max() == pytest.approx(Maze().optimum(11), abs=1e-3)


def test_plain_search_scores_what_it_scored():
    env = SameGame(7, 7)
    states = mj.initial_states(env, KEY, 6)
    method = mj.named_algorithm("tabu-mcts", env).replace(ties="first")
    result = mj.solve(env, states, method=method, simulations=20, leaves=4)
    assert result.solution.score.tolist() == [1053, 1125, 32, 26, 34, 1019]


def test_the_accelerator_preset_still_takes_patience():
    assert mj.training.preset("accelerator", patience=2, epochs=3).recipe().fitting.patience == 2
