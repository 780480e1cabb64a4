"""Which options a run has, and which of them have no effect."""

import dataclasses
import itertools
import json

import jax
import numpy as np
import optax
import pytest

import mcts_jax as mj
from mcts_jax.config.options import OPTIONS
from mcts_jax.config.presets import PRESETS, TREE_RECIPES
from mcts_jax.envs import Gomoku, SameGame, ShortestWalk
from mcts_jax.training import (
    RunError,
    TrainingConfig,
    methods,
    preset,
    preset_for,
    preset_game,
    train,
)
from mcts_jax.training.choosing import NO_PARTS, unused_options
from tests import commands
from tests.toy_games import Maze

TREE_METHODS = [name for name, method in methods.METHODS.items() if method.expert is None]


@pytest.fixture
def chosen(command, monkeypatch, tmp_path):
    """The game and the options that the command gives to `train`."""

    def choose(*flags):
        given = []
        monkeypatch.setattr(mj.training, "train", lambda *x, **_: given.append(x[:2]))
        code, _, errors = command("train", *flags, "--out", tmp_path / "run")
        assert code == 0, errors
        return given[0]

    return choose


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_means_the_same_in_python_and_on_the_command_line(
    name, command, trained, tmp_path
):
    code, _, errors = command("train", "--preset", name, "--out", tmp_path)
    env = preset_game(name)
    lines = [f"training from the preset {name} on 1 CPU device", f"compiling {preset(name).method}"]
    if preset(name).network == "automatic":
        lines.append("the network reads ")
    assert code == 0 and errors.startswith("\n".join(lines)) and errors.count("\n") == len(lines)
    plain = dataclasses.replace(env, observation="symmetric") if isinstance(env, SameGame) else env
    for game in (env, plain):
        train(game, preset(name), tmp_path, progress=False)
    assert trained[0] == trained[1] == trained[2]


@pytest.mark.parametrize("method", [None, *methods.METHODS])
@pytest.mark.parametrize(
    ("flags", "env"),
    [
        ("", SameGame(7, 7)),
        ("--size 14x14", SameGame(14, 14)),
        ("--game shortest-walk", ShortestWalk()),
        ("--game tic-tac-toe", Gomoku(3, 3)),
    ],
    ids=["default", "14x14", "walk", "tic-tac-toe"],
)
def test_the_commands_default_is_that_of_python(chosen, flags, env, method):
    game, config = chosen(*flags.split(), *["--method", method] * bool(method))
    assert (game, config) == (env, preset_for(env, method))
    assert config.preset == preset_for(env, method).preset
    assert method in (None, config.method)


@pytest.mark.parametrize("game", ["samegame", "shortest-walk"])
def test_a_flag_changes_its_own_option_and_no_other(chosen, game):
    usual = chosen("--game", game)[1]
    changes = {"prior_temperature": 2.0, "value_target": "return", "sampled_moves": 3}
    changes |= {"network": "dense", "max_considered": 4, "dirichlet_alpha": 0.1, "w_over": 3.0}
    for name, value in changes.items():
        flag = "--" + name.replace("_", "-")
        assert chosen("--game", game, flag, value)[1] == usual.replace(**{name: value})


@pytest.mark.parametrize("name", ["alphazero-run-format-2", "runs-format-3/pv-mcts-moves"])
def test_a_run_goes_on_with_the_game_and_the_options_of_the_model_that_it_starts_from(chosen, name):
    source = str(commands.ROOT / "tests" / "stored" / name)
    model, (game, config) = mj.load_model(source), chosen("--start-from", source, "--seed", 3)
    assert dataclasses.asdict(game).items() <= model.game.items()
    assert config == model.config.replace(start_from=source, seed=3)
    assert config == preset_for(game, start_from=source, seed=3)

    other = chosen("--start-from", source, "--method", "policy-iteration")[1]
    assert (other.network, other.channels, other.muon) == (config.network, config.channels, True)


@pytest.mark.parametrize("name", ["look-ahead-value", "gumbel-residual"])
def test_no_option_of_a_first_model_is_warned_of(name, command, trained, tmp_path):
    source = commands.ROOT / "tests" / "stored" / "runs-format-3" / name
    code, _, errors = command("train", "--start-from", source, "--out", tmp_path)
    assert code == 0 and "warning" not in errors


def test_a_presets_observation_gives_way_to_the_game_and_to_the_network(trained, tmp_path):
    train(SameGame(observation="one-hot"), preset("look-ahead"), tmp_path)
    train(SameGame(5, 5), preset("look-ahead", network="residual"), tmp_path)
    train(SameGame(observation="one-hot"), preset("look-ahead", observation="symmetric"), tmp_path)
    assert [game["observation"] for game, _ in trained] == ["one-hot", "symmetric", "symmetric"]


def test_options_without_effect_are_named(command, trained, tmp_path):
    flags = "--preset smoke --exploration 50 --large-share 0.9 --rollout nonsense --simulations 5"
    code, _, errors = command("train", *flags.split(), "--out", tmp_path)
    warned = {line.split()[1] for line in errors.splitlines() if line.startswith("warning:")}
    assert code == 0 and warned == {"--exploration", "--large-share", "--rollout"}

    config = preset_for(Maze(), "beam", sampled_moves=9, games=7, generations=2)
    with pytest.warns(UserWarning) as caught:
        train(Maze(), config, tmp_path, progress=False)
    assert [str(x.message).split()[0] for x in caught] == ["sampled_moves"]
    assert caught[0].filename == __file__


def test_the_table_of_methods_names_only_options_and_all_methods():
    assert {x for method in methods.METHODS.values() for x in method.options} <= OPTIONS.keys()
    assert tuple(methods.METHODS) == OPTIONS["method"].type.__args__


@pytest.mark.parametrize(
    ("method", "target"), list(itertools.product(TREE_METHODS, ["best", "improved"]))
)
def test_an_option_of_a_search_is_called_unused_just_when_it_changes_nothing(method, target):
    def network(observations):
        return observations, observations

    def search(config):
        (quiet,) = methods.play_of(SameGame(), config, network, network).searches.values()
        return jax.tree.flatten(methods.exploring(config, quiet, 1.0))

    config = TrainingConfig(method=method, policy_target=target)
    unused = unused_options(SameGame(), config, NO_PARTS)
    changes = {"leaves": 2, "exploration": 9.0, "max_considered": 3, "prior_temperature": 2.0}
    changes |= {"dirichlet_alpha": 0.1, "dirichlet_fraction": 0.5, "large_share": 0.5}
    for name, value in (changes | {"rollout": "tabu", "commit": "value"}).items():
        assert (search(config.replace(**{name: value})) == search(config)) == (name in unused), name


@pytest.mark.slow
def test_any_algorithm_teaches_and_any_optimiser_fits(tmp_path):
    config = TrainingConfig(method="pv-mcts", network="dense", channels=8, blocks=1, games=32)
    config = config.replace(simulations=400, replay_size=200, generations=1, evaluate_every=0)
    own = {"expert": mj.algorithms.mcts(c=30.0)}
    frozen = optax.chain(optax.trace(0.9), optax.scale(0.0))
    first = train(Maze(max_steps=3), config, tmp_path, optimizer=frozen, **own)

    key = jax.random.fold_in(jax.random.split(jax.random.key(0))[0], 1)
    keys = (jax.random.fold_in(jax.random.split(key, 4)[0], game) for game in range(32))
    optima = [Maze(max_steps=3).optimum(int(Maze().init(key).code)) for key in keys]
    assert commands.results(tmp_path)[0]["mean_score"] == pytest.approx(np.mean(optima))

    config = config.replace(generations=2)
    with pytest.raises(RunError, match="optimizer is 'your own'"):
        train(Maze(max_steps=3), config, tmp_path, resume=True, **own)
    second = train(Maze(max_steps=3), config, tmp_path, resume=True, optimizer=frozen, **own)
    jax.tree.map(np.testing.assert_array_equal, first.network, second.network)
    assert json.loads((tmp_path / "config.json").read_text())["training"]["channels"] == 8


@pytest.mark.parametrize("method", TREE_RECIPES)
@pytest.mark.parametrize("game", ["samegame", "shortest-walk", "tests.toy_games:Errands"])
def test_a_tree_method_alone_gives_its_recipe_without_a_warning(
    command, trained, tmp_path, game, method
):
    code, _, errors = command("train", "--game", game, "--method", method, "--out", tmp_path)
    ((_, config),) = trained
    assert code == 0 and "warning" not in errors and config.games_per_update
    if method == "policy-mcts":
        assert config.has_guide == (game != "shortest-walk")
    else:
        assert (config.backup, config.value_target) == ("max", "lambda-return")
