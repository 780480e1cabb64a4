"""Chooses a run's options and its observation, and finds the options that have no effect."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mcts_jax import catalog
from mcts_jax._base import devices
from mcts_jax.config.options import OPTIONS, TrainingConfig
from mcts_jax.config.presets import (
    PRESETS,
    TREE_RECIPES,
    find_preset,
    preset,
    samegame_preset,
)
from mcts_jax.environment import Environment, States, description, has_two_players, optional
from mcts_jax.environment.description import has_choice_of_observations
from mcts_jax.environment.instance import bytes_of_state
from mcts_jax.envs.samegame.game import SameGame
from mcts_jax.models.agent import MakeNetwork
from mcts_jax.models.files import read_model
from mcts_jax.models.interface import flat_shape, one_observation
from mcts_jax.search.algorithm import Algorithm
from mcts_jax.solvers.protocol import Solver
from mcts_jax.solving import memory
from mcts_jax.solving.methods import SOLVERS, WITHOUT_NETWORK
from mcts_jax.training import methods

_OF_A_NETWORK = (
    *("network", "channels", "blocks", "small_channels", "small_blocks"),
    *("observation", "value_scale", "bounded_value", "auxiliary_weight"),
)
_USUAL_STEPS = 64  # of a game that the preset "one-player" is sized for
_MOST_FACTOR, _MOST_STEPS = 16, 1024

_BATCH_SIZES = ("games", "games_per_update", "parallel_games", "batch_size", "replay_size")
_MOST_GROWTH, _MOST_GAMES_PER_UPDATE = 32, 4096  # on an accelerator
_MEMORY_SHARE = 0.25  # of a device, for the games of one update
_COPIES_OF_A_POSITION = 4  # as it is played, as a sample, and in a replay of two updates
_POLICY_BYTES, _ACTIVATION_BYTES = 2, 16_384  # for each action of a position, and of a game
_OF_NOISE = ("dirichlet_alpha", "dirichlet_fraction")
_OF_TARGETS = ("value_target", "trace_decay", "leftover_cost")
_OF_THE_LOSS = ("value_weight", "w_under", "w_over", "auxiliary_weight", "symmetries")
_MEMBERS = {
    "curriculum": "embed",
    "symmetries": "random_symmetry",
    "auxiliary_weight": "auxiliary_targets",
}


class OwnParts(NamedTuple):
    """What a caller brings in place of options."""

    network: MakeNetwork | None = None
    small_network: MakeNetwork | None = None
    expert: Solver | Algorithm | Callable[..., Solver | Algorithm] | None = None
    objective: Any = None
    optimizer: Any = None
    instances: States | None = None
    validation: States | None = None

    def has_expert(self, config: TrainingConfig) -> bool:
        """Whether something else than the method's own search plays the training games."""
        return self.expert is not None or bool(config.expert)


NO_PARTS = OwnParts()


def preset_game(name: str) -> Environment:
    """The game that `train.py --preset` trains on.

    Args:
        name: the preset, such as "smoke".

    Returns:
        The game, with the preset's size and observation.
    """
    _, game, size = find_preset(name)
    return observed_game(catalog.build(catalog.describe(game, size)), preset(name))


def preset_for(env: Environment, method: str | None = None, **changes: Any) -> TrainingConfig:
    """The options that `train.py` uses when no preset is named.

    Args:
        env: any game that has `observe`.
        method: the method to train by. By default it is "look-ahead" for SameGame, and
            "policy-iteration" for any other game.
        **changes: other values for any fields of `TrainingConfig`, such as `minutes`. With
            `start_from`, the other options are those of that model, or only those of its networks
            if `method` is not the model's.

    Returns:
        The options, for `train`. For SameGame they are the look-ahead or the fates preset of the
        nearest size. For any other game they are "one-player" or "two-players", with batches that
        suit the length of the game. A tree method changes a few of them. On an accelerator, a
        preset that learns many times in each generation has batches of up to 32 times the size.
    """
    first = read_model(changes["start_from"])[0].config if changes.get("start_from") else None
    if first and method in (None, first.method):
        return first.replace(**changes)
    if isinstance(env, SameGame):
        config = samegame_preset(env.width * env.height, method)
    else:
        config = preset("two-players") if has_two_players(env) else _for_one_player(env)
    if method == "beam":
        config = config.replace(network="value")
    if method in TREE_RECIPES and not has_two_players(env):
        config = config.replace(method=method, **TREE_RECIPES[method])
    if config.has_guide and env.max_steps > _USUAL_STEPS:
        # A guided rollout calls the network at every move, which only a short game can afford.
        config = config.replace(rollout="uniform", simulations=3 * config.simulations)
    growth = _growth_on_this_device(env, config)
    config = config.replace(**{name: growth * getattr(config, name) for name in _BATCH_SIZES})
    inherited = {name: getattr(first, name) for name in _OF_A_NETWORK} if first else {}
    return config.replace(method=method or config.method, **inherited | changes)


def chosen_options(env: Environment, config: TrainingConfig) -> list[str]:
    """The options that the caller has set, as far as their values tell."""
    named = vars(PRESETS[config.preset].config if config.preset in PRESETS else TrainingConfig())
    # A stored run names its method's own target, where a preset leaves that open.
    usual = [named, named | {"policy_target": methods.METHODS[config.method].policy_target}]
    if (default := preset_for(env, config.method)).preset == config.preset:
        usual.append(vars(default) | {name: named[name] for name in ("method", "network")})
    return [x for x in OPTIONS if all(getattr(config, x) != each[x] for each in usual)]


def observed_game(env: Environment, config: TrainingConfig) -> Environment:
    """`env` with the observation that the network is to read.

    That is the first of: one that the options choose, one that the game was given, the preset's
    unless the network needs planes and it has none, and the game's own.
    """
    usual = PRESETS[config.preset].config.observation if config.preset in PRESETS else ""
    if config.observation not in ("", usual):
        return description.WithObservation(config.observation)(env)
    if description.has_chosen_observation(env):
        return env
    preferred = optional(env).preferred_observation if config.network == "automatic" else None
    observed = description.WithObservation(config.observation or preferred)(env)
    has_planes = len(flat_shape(one_observation(observed))) == 3
    return env if config.network in ("residual", "thesis") and not has_planes else observed


def _for_one_player(env: Environment) -> TrainingConfig:
    usual = preset("one-player")
    factor = 2 ** round(math.log2(_USUAL_STEPS / env.max_steps))
    factor = min(max(factor, 1), _MOST_FACTOR)
    update_size = usual.games_per_update * min(env.max_steps, _MOST_STEPS)
    return usual.replace(
        games=factor * usual.games,
        games_per_update=factor * usual.games_per_update,
        replay_size=max(usual.replay_size, 2 * update_size),
    )


def _growth_on_this_device(env: Environment, config: TrainingConfig) -> int:
    """A CPU's batches would leave an accelerator idle. The number of updates stays the same."""
    if not config.games_per_update or devices.are_cpus(devices.global_mesh()):
        return 1
    position = bytes_of_state(env).position + _POLICY_BYTES * env.num_actions
    records = _COPIES_OF_A_POSITION * position * env.max_steps
    activations = _ACTIVATION_BYTES * env.num_actions
    fitting = _MEMORY_SHARE * memory.least_device_memory() / (records + activations)
    growth = min(fitting, _MOST_GAMES_PER_UPDATE) / config.games_per_update
    return 2 ** int(math.log2(min(max(growth, 1), _MOST_GROWTH)))


def unused_options(env: Environment, config: TrainingConfig, own: OwnParts) -> dict[str, str]:
    """Each option whose value does not matter, and the first reason for that."""
    unused: dict[str, str] = {}
    for holds, names, reason in _rules(env, config, own):
        unused = dict.fromkeys(names if holds else (), reason) | unused
    return unused


def _rules(
    env: Environment, config: TrainingConfig, own: OwnParts
) -> Iterator[tuple[object, tuple[str, ...], str]]:
    """Whether each rule holds, the options that are then unused, and why."""
    method, game = methods.METHODS[config.method], type(env).__name__
    has_expert, has_tree = own.has_expert(config), method.expert is None
    read = method.options + ("value_target", "sampled_moves") * has_expert
    unread = tuple(x for other in methods.METHODS.values() for x in other.options if x not in read)
    yield True, unread, f"the method {config.method} has no such option"

    is_gumbel = methods.selects_by_gumbel(config)
    yield has_tree and is_gumbel, ("exploration", *_OF_NOISE), "the search selects as Gumbel's does"
    yield not is_gumbel, ("max_considered",), "the search selects by PUCT"
    starts_plain = methods.starts_by_plain_search(config, has_expert=has_expert)
    yield not starts_plain, ("jump_start_simulations",), "the run starts from a model or an expert"
    rolls_out = starts_plain or config.method == "policy-mcts"
    draws_moves = config.candidates and not has_tree
    yield not (rolls_out or draws_moves), ("rollout",), "no rollout is played, and no move drawn"

    yield has_expert, (*_OF_NOISE, "commit"), "the expert plays the training games"
    is_mixed = config.value_target == "lambda-return" or not (has_tree or has_expert)
    yield not is_mixed, ("trace_decay",), "the value target is no lambda-return"
    taught = ("sampled_moves", "value_target", "policy_target")
    yield config.expert in SOLVERS, taught, "this expert teaches its best game"
    yield config.expert in ("", *WITHOUT_NETWORK), ("expert_model",), "no expert plays a model"

    sizes, of_policy = ("channels", "blocks"), ("policy_target", "prior_temperature")
    yield own.network, (*sizes, "bounded_value"), "the network is your own"
    yield config.network == "thesis", sizes, "the network thesis has a fixed size"
    is_plain = config.network != "automatic" and own.network is None
    yield is_plain, ("bounded_value", "auxiliary_weight"), "only the network automatic has that"
    yield not config.learns_policy, of_policy, "the network value has no policy"
    small = ("small_channels", "small_blocks", "small_network")
    yield not config.has_small_network, small, "the method has only one network"

    yield own.objective, (*_OF_TARGETS, *_OF_THE_LOSS), "the objective is your own"
    of_optimizer = ("learning_rate", "half_life", "full_rate_generations", "decay_share", "muon")
    yield own.optimizer, of_optimizer, "the optimiser is your own"
    yield config.epochs == 1, ("patience",), "there is only one epoch"
    yield "," not in config.curriculum, ("stage_generations",), "there are no stages"
    yield not config.evaluate_every, ("evaluation_games", "validation"), "there is no evaluation"
    has_validation = own.validation is not None
    yield has_validation, ("evaluation_games",), "an evaluation plays the validation set"
    yield config.minutes, ("generations",), "the run ends after its minutes"

    yield not has_choice_of_observations(env), ("observation",), f"{game} has only one"
    for name, member in _MEMBERS.items():
        yield getattr(optional(env), member) is None, (name,), f"{game} has no `{member}`"
