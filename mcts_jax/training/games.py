"""The game that a run trains on."""

import math
from typing import Any

from mcts_jax import catalog
from mcts_jax._base.warnings import warn_unused
from mcts_jax.environment import Environment, has_two_players, optional
from mcts_jax.models.games import WithObservation, default_observation, has_choice_of_observations
from mcts_jax.recipes.flat import TrainingConfig
from mcts_jax.recipes.presets import PRESETS, find_preset, preset
from mcts_jax.recipes.recipe import Recipe

_USUAL_STEPS = 64  # of a game that the preset "one-player" is sized for
_MOST_FACTOR, _MOST_STEPS = 16, 1024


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
        between two updates, and a long one has a larger replay.
    """
    if has_two_players(env):
        return preset("two-players", **changes)
    usual = preset("one-player")
    factor = 2 ** round(math.log2(_USUAL_STEPS / env.max_steps))
    factor = min(max(factor, 1), _MOST_FACTOR)
    update_size = usual.games_per_update * min(env.max_steps, _MOST_STEPS)
    sizes = {
        "games": factor * usual.games,
        "games_per_update": factor * usual.games_per_update,
        "replay_size": max(usual.replay_size, 2 * update_size),
    }
    return usual.replace(**sizes | changes)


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
