"""The `train` command."""

import argparse
import math
import sys
import warnings
from typing import Any

from mcts_jax import catalog, training
from mcts_jax._base import devices
from mcts_jax._base.files import check_writable
from mcts_jax._base.progress import say
from mcts_jax._base.warnings import UnusedOptionWarning
from mcts_jax.cli import games, own_code
from mcts_jax.cli.flag_types import warn_of_flag
from mcts_jax.cli.train_flags import DEFAULT_PRESET, GENERAL_PRESET
from mcts_jax.environment import has_two_players
from mcts_jax.models.files import MODEL_FILE, load_model
from mcts_jax.models.model import Model
from mcts_jax.recipes.flat import TrainingConfig
from mcts_jax.recipes.methods import METHODS, TreeMethod
from mcts_jax.recipes.options import options_of
from mcts_jax.recipes.presets import PRESETS
from mcts_jax.recipes.unused import unused_options
from mcts_jax.training import run_folder

_DECIDING = ("method", "network", "observation")
_BY_SIZE = (DEFAULT_PRESET, "look-ahead-10x10", "look-ahead-15x15")


def run(options: argparse.Namespace) -> int:
    resume: Any = "auto" if options.start_or_resume else options.resume
    is_resumed = run_folder.holds_a_run(options.out) if resume == "auto" else resume
    stored = run_folder.read_settings(options.out) if is_resumed else None
    flags = {name: getattr(options, name) for name in options_of(training.TrainingConfig)}
    flags = {name: value for name, value in flags.items() if value is not None}
    has_own_network = own_code.names_own_code(options.network)
    network = own_code.load_network(flags.pop("network") if has_own_network else None)

    has_own_expert = own_code.names_own_code(options.expert)
    expert = own_code.load_solver(flags.pop("expert")) if has_own_expert else None
    starts_anew = options.start_from and not stored
    first = load_model(options.start_from, network=network) if starts_anew else None

    preset_name = options.preset or (
        GENERAL_PRESET if stored else _default_preset(options, flags, first)
    )
    preset, config = PRESETS[preset_name], training.preset(preset_name)
    game = stored.game if stored else catalog.describe(preset.game, preset.size)
    if first and not options.preset:
        game, config = first.game, config.replace(observation="")
        flags = _inherited(first.config, flags) | flags
    if stored:
        config = stored.reconcile(config) if options.preset else stored.config
        # The total and the seed are the run's own. With no preset named, every flag is compared.
        own = stored.config
        config = config.replace(
            generations=own.generations,
            minutes=own.minutes,
            seed=own.seed,
            preset="",
            observation="",
        )
    if has_own_network and not METHODS[options.method or config.method]._has_tree:
        config = config.replace(network="value")
    if "generations" in flags:
        config = config.replace(minutes=0.0)
    config = config.replace(**flags)
    env = games.from_flags(options, game, is_stored=bool(stored or (first and not options.preset)))
    if options.game not in (None, "samegame") and not (options.preset or stored or first):
        config = _for_game(env, config, flags, has_own_network)
    if options.export:
        check_writable(options.export)
        if options.export.exists():
            raise ValueError(f"{options.export} already exists: choose another file for --export")

    unused = unused_options(config.recipe().replace(expert=expert), has_own_network=has_own_network)
    for name in (name for name in flags if name in unused and getattr(options, name) is not None):
        warn_of_flag(name, unused[name])
    with warnings.catch_warnings(action="ignore", category=UnusedOptionWarning):
        model = training.train(
            env, config, options.out, network=network, expert=expert, resume=resume
        )
    if devices.is_first_host():
        if options.export:
            model.save(options.export)
        say(f"The model is in {options.export or options.out / MODEL_FILE}", sys.stdout)
    return 0


def _for_game(
    env: Any, general: TrainingConfig, flags: dict[str, Any], has_own_network: bool
) -> TrainingConfig:
    """The default for the kind of game, unless the flags ask for what only `general` has."""
    if "network" not in flags and not has_own_network:
        general = general.replace(network="automatic")
    try:
        own = training.preset_for(env, **flags)
    except ValueError:
        return general
    # With two players, its outcomes, bounded value and openings also suit a tree search.
    method = own.recipe().method
    suits = has_two_players(env) and isinstance(method, TreeMethod) and method.learns_value
    if own.method != training.preset_for(env).method and not suits:
        return general
    return general if _uses_more_flags(general, own, flags, has_own_network) else own


def _uses_more_flags(
    config: TrainingConfig, other: TrainingConfig, flags: dict[str, Any], has_own_network: bool
) -> bool:
    """Whether `config` has a use for all the flags that `other` uses, and for some more."""
    unused, unused_by_other = (
        unused_options(x.recipe(), has_own_network=has_own_network).keys() & flags.keys()
        for x in (config, other)
    )
    return unused < unused_by_other


def _inherited(model: TrainingConfig, flags: dict[str, Any]) -> dict[str, Any]:
    """The options that decide a model's networks, and its method unless another is named."""
    names = ["network", "channels", "blocks", "value_scale", "small_channels", "small_blocks"]
    names += ["bounded_value", "auxiliary_weight"]
    if flags.get("method", model.method) == model.method:
        names += ["method", "two_networks"] + ["rollout"] * model.has_guide
    return {name: getattr(model, name) for name in names}


def _default_preset(options: argparse.Namespace, flags: dict[str, Any], first: Model | None) -> str:
    """The one for SameGame of the nearest size, unless the flags ask for another kind of run."""
    default = training.preset(DEFAULT_PRESET)
    if options.game not in (None, "samegame"):
        return GENERAL_PRESET
    if any(getattr(options, x) not in (None, getattr(default, x)) for x in _DECIDING):
        return GENERAL_PRESET
    if first and (first.config.method, first.game["name"]) != (default.method, "SameGame"):
        return GENERAL_PRESET
    if _uses_more_flags(training.preset(GENERAL_PRESET), default, flags, has_own_network=False):
        return GENERAL_PRESET
    own_size = first and f"{first.game['width']}x{first.game['height']}"
    asked = _cells(options.size or own_size or PRESETS[DEFAULT_PRESET].size)
    return min(_BY_SIZE, key=lambda name: abs(math.log(_cells(PRESETS[name].size) / asked)))


def _cells(size: str | None) -> int:
    game = catalog.describe("samegame", size)
    return max(game["width"] * game["height"], 1)
