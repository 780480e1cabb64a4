"""Training options: their groups, the flat front, presets, and those without effect."""

import dataclasses
import itertools
import json

import jax
import numpy as np
import optax
import pytest

import mcts_jax as mj
from envs import SameGame
from mcts_jax import recipes
from mcts_jax.cli.changes import changed
from mcts_jax.recipes.flat import flattened
from mcts_jax.recipes.methods import METHODS
from mcts_jax.recipes.options import options_of
from mcts_jax.recipes.presets import PRESETS
from mcts_jax.recipes.unused import unused_options
from mcts_jax.training import RunError, TrainingConfig, preset, preset_game, train
from tests import commands
from tests.toy_games import Maze

TINY = recipes.Recipe(
    method=recipes.PVMCTS(),
    network=recipes.Dense(units=8, layers=1),
    self_play=recipes.SelfPlay(games=32, parallel_games=16, simulations=4),
    fitting=recipes.Fitting(replay_size=200, batch_size=32),
    generations=1,
    evaluate_every=0,
)


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_means_the_same_in_python_and_on_the_command_line(
    name, command, trained, tmp_path
):
    assert command("train", "--preset", name, "--out", tmp_path)[::2] == (
        0,
        f"training on 1 CPU device\ncompiling {preset(name).method}\n",
    )
    env = preset_game(name)
    plain = dataclasses.replace(env, observation="symmetric") if isinstance(env, SameGame) else env
    for game, options in (
        (env, preset(name)),
        (plain, preset(name)),
        (plain, preset(name).recipe()),
    ):
        train(game, options, tmp_path, progress=False)
    assert all(game == trained[0][0] for game, _ in trained) and trained[0] == trained[1]
    assert flattened(preset(name).recipe()).recipe() == preset(name).recipe()


def test_a_presets_observation_gives_way_to_the_game_and_to_the_network(trained, tmp_path):
    train(SameGame(observation="one-hot"), preset("beam"), tmp_path)
    train(SameGame(5, 5), preset("beam", network="residual", method="gumbel"), tmp_path)
    train(SameGame(observation="one-hot"), preset("beam", observation="symmetric"), tmp_path)
    assert [game["observation"] for game, _ in trained] == ["one-hot", "symmetric", "symmetric"]


def test_options_without_effect_are_named(command, trained, tmp_path):
    flags = "--preset smoke --exploration 50 --large-share 0.9 --rollout nonsense --simulations 5"
    code, _, errors = command("train", *flags.split(), "--out", tmp_path)
    warned = {line.split()[1] for line in errors.splitlines() if line.startswith("warning:")}
    assert code == 0 and warned == {"--exploration", "--large-share", "--rollout"}

    with pytest.warns(UserWarning) as caught:
        train(Maze(), preset("beam", sampled_moves=9, games=7), tmp_path, progress=False)
    assert [str(x.message).split()[0] for x in caught] == ["sampled_moves"]
    assert caught[0].filename == __file__


def test_a_run_too_short_to_evaluate_says_so(trained, tmp_path):
    with pytest.warns(UserWarning, match="evaluation_games has no effect: the run ends before"):
        train(
            SameGame(), preset("quick", generations=2, evaluation_games=8), tmp_path, progress=False
        )


@pytest.mark.parametrize(
    ("method", "target"),
    list(
        itertools.product(
            sorted(set(METHODS) - {"beam", "look-ahead", "policy-iteration"}), ["best", "improved"]
        )
    ),
)
def test_an_option_of_a_search_is_called_unused_just_when_it_changes_nothing(method, target):
    def network(observations):
        return observations, observations

    def search(config):
        method = config.recipe().method
        algorithm = method._selecting(method._search(network, network), 1.0, has_policy=True)
        return jax.tree.flatten(algorithm)

    config = TrainingConfig(method=method, policy_target=target)
    unused = unused_options(config.recipe(), has_own_network=False)
    changes = {"leaves": 2, "exploration": 9.0, "max_considered": 3, "prior_temperature": 2.0}
    changes |= {"dirichlet_alpha": 0.1, "dirichlet_fraction": 0.5, "large_share": 0.5}
    for name, value in (changes | {"rollout": "tabu", "commit": "value"}).items():
        assert (search(config.replace(**{name: value})) == search(config)) == (name in unused), name


@pytest.mark.parametrize(
    ("flags", "warned"),
    [
        ("--opponent uct --opening-moves 2 --zero-is-empty", "opening-moves zero-is-empty"),
        ("--parallel wu-uct --max-depth 112 --network a:B", "parallel max-depth network"),
        ("--parallel wu-uct --leaves 2 --max-depth 2", ""),
    ],
)
def test_evaluate_names_its_flags_without_effect(command, monkeypatch, flags, warned):
    def stop(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("mcts_jax.solve", stop)
    errors = command("evaluate", "--random", 1, "--simulations", 5, *flags.split())[2]
    found = {line.split()[1][2:] for line in errors.splitlines() if line.startswith("warning:")}
    assert found == set(warned.split())


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"beam"}))
def test_each_option_has_one_default(name):
    assert TrainingConfig(method=name).recipe() == recipes.Recipe(method=METHODS[name]())
    assert preset("quick", method=name).recipe().method == METHODS[name]()


def test_a_run_takes_the_game_and_the_network_of_the_model_that_it_starts_from(
    command, trained, tmp_path
):
    source = commands.ROOT / "tests" / "stored" / "alphazero-run-format-2"
    assert command("train", "--start-from", source, "--out", tmp_path)[0] == 0
    (game, config), model = trained[0], mj.load_model(source)
    assert game == model.game and config.recipe().network == model.config.recipe().network


def test_a_model_plays_as_its_file_says_whatever_becomes_of_the_defaults(tmp_path, monkeypatch):
    mj.load_model("samegame-look-ahead-7x7").save(tmp_path / "model")
    monkeypatch.setattr("mcts_jax.solvers.playing._VALUE_EXPLORATION", 9.0)
    constants = [
        mj.named_algorithm("pv-mcts", SameGame(7, 7), x).selection.c
        for x in (tmp_path / "model", "samegame-look-ahead-7x7")
    ]
    assert constants == [2, 9]


def test_sampled_moves_do_not_change_how_a_model_plays():
    model = mj.load_model("samegame-look-ahead-7x7")
    sampling = dataclasses.replace(model, config=model.config.replace(sampled_moves=3))
    assert sampling.algorithm().commit == model.algorithm().commit == "solution"


def test_a_flag_that_names_a_choice_keeps_its_other_options():
    search = mj.algorithms.sarsa_uct(discount=0.5, leaves=4, selection=mj.PUCT(c=30.0))
    after = changed(search, None, {"selection": "puct", "backup": "mixed", "parallel": "wu-uct"})
    assert (after.selection, after.backup) == (mj.PUCT(c=30.0), mj.MixedBackup(discount=0.5))
    assert after.parallelism == mj.UnobservedCounts(leaves=4)


def test_each_method_has_only_its_own_options():
    assert "large_share" in options_of(recipes.MPVMCTS)
    with pytest.raises(TypeError, match="large_share"):
        recipes.PVMCTS(large_share=0.5)
    with pytest.raises(TypeError, match="method must be"):
        recipes.Recipe(method="gumbel")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_any_algorithm_teaches_and_any_optimiser_fits(tmp_path):
    teacher = mj.algorithms.mcts(c=30.0)
    recipe = TINY.replace(self_play=TINY.self_play.replace(simulations=400))
    frozen = optax.chain(optax.trace(0.9), optax.scale(0.0))
    first = train(Maze(max_steps=3), recipe, tmp_path, expert=teacher, optimizer=frozen)

    key = jax.random.fold_in(jax.random.split(jax.random.key(0))[0], 1)
    keys = (jax.random.fold_in(jax.random.split(key, 4)[0], game) for game in range(32))
    optima = [Maze(max_steps=3).optimum(int(Maze().init(key).code)) for key in keys]
    assert commands.results(tmp_path)[0]["mean_score"] == pytest.approx(np.mean(optima))

    recipe = recipe.replace(generations=2, expert=teacher)
    with pytest.raises(RunError, match="optimizer is 'your own'"):
        train(Maze(max_steps=3), recipe, tmp_path, resume=True)
    second = train(Maze(max_steps=3), recipe.replace(optimizer=frozen), tmp_path, resume=True)
    jax.tree.map(np.testing.assert_array_equal, first.network, second.network)
    assert json.loads((tmp_path / "config.json").read_text())["training"]["channels"] == 8
