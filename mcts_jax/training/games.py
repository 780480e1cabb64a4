"""The game that a run trains on."""

import math
from typing import Any

from mcts_jax import catalog
from mcts_jax._base import devices
from mcts_jax._base.warnings import warn_unused
from mcts_jax.environment import Environment, has_two_players, optional
from mcts_jax.environment.instance import bytes_of_state
from mcts_jax.models.games import WithObservation, default_observation, has_choice_of_observations
from mcts_jax.recipes.flat import TrainingConfig
from mcts_jax.recipes.presets import PRESETS, find_preset, preset
from mcts_jax.recipes.recipe import Recipe
from mcts_jax.solving import memory

_USUAL_STEPS = 64  # of a game that the preset "one-player" is sized for
_MOST_FACTOR, _MOST_STEPS = 16, 1024

_BATCH_SIZES = ("games", "games_per_update", "parallel_games", "batch_size", "replay_size")
_MOST_GROWTH, _MOST_GAMES_PER_UPDATE = 32, 4096  # on an accelerator
_MEMORY_SHARE = 0.25  # of a device, for the games of one update
_COPIES_OF_A_POSITION = 4  # as it is played, as a sample, and in a replay of two updates
_POLICY_BYTES, _ACTIVATION_BYTES = 2, 16_384  # for each action of a position, and of a game


def preset_game(name: str) -> Environment:
    """The game that `train.py --preset` trains on.

    Args:
        name: the preset, such as "quick".

    Returns:
        The game, with the preset's size and observation.
    """
    config, game, size = find_preset(name)
    return observed_games(
        catalog.build(catalog.describe(game, size)), config.replace(preset=name).recipe()
    )[0]


def preset_for(env: Environment, **changes: Any) -> TrainingConfig:
    """The options that `train.py --game` uses for a game, when no preset is named.

    Args:
        env: any game that has `observe`.
        **changes: other values for any fields of `TrainingConfig`, such as `minutes`.

    Returns:
        The preset "one-player" or "two-players", for `train`. A short game plays more games
        between two updates, and a long one has a larger replay. On an accelerator all batches are
        up to 32 times as large, so resume a run on another device with its model's `config`.
    """
    config = preset("two-players") if has_two_players(env) else _for_one_player(env)
    growth = _growth_on_this_device(env, config)
    sizes = {name: growth * getattr(config, name) for name in _BATCH_SIZES}
    return config.replace(**sizes | changes)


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
    if devices.are_cpus(devices.global_mesh()):
        return 1
    position = bytes_of_state(env).position + _POLICY_BYTES * env.num_actions
    records = _COPIES_OF_A_POSITION * position * env.max_steps
    activations = _ACTIVATION_BYTES * env.num_actions
    fitting = _MEMORY_SHARE * memory.least_device_memory() / (records + activations)
    growth = min(fitting, _MOST_GAMES_PER_UPDATE) / config.games_per_update
    return 2 ** int(math.log2(min(max(growth, 1), _MOST_GROWTH)))


def _as_preferred(env: Environment) -> Environment:
    """Unless the game has been given an observation."""
    if not has_choice_of_observations(env) or vars(env)["observation"] != default_observation(env):
        return env
    return WithObservation(optional(env).preferred_observation)(env)


def observed_games(env: Environment, recipe: Recipe) -> list[Environment]:
    """`env` with the recipe's observation, and then a fallback if the network cannot read it.

    A preset's observation gives way to one that the game was given, and to the network.
    """
    source = PRESETS.get(recipe.preset)
    is_chosen = not source or recipe.observation != source.config.observation
    if not recipe.observation:
        return [_as_preferred(env) if recipe.network._reads_any_observation else env]
    if not has_choice_of_observations(env):
        if is_chosen:
            reason = f"{type(env).__name__} has no choice of observations"
            warn_unused("observation", reason, stacklevel=4)
        return [env]
    observed = WithObservation(recipe.observation)(env)
    if is_chosen:
        return [observed]
    return [observed, env] if vars(env)["observation"] == default_observation(env) else [env]
