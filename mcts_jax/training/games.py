"""The game that a run trains on."""

from mcts_jax import catalog
from mcts_jax._base.warnings import warn_unused
from mcts_jax.environment import Environment
from mcts_jax.models.games import WithObservation, default_observation
from mcts_jax.recipes.presets import PRESETS, find_preset
from mcts_jax.recipes.recipe import Recipe


def preset_game(name: str) -> Environment:
    """The game that `train.py --preset` trains on.

    Args:
        name: the preset, such as "quick".

    Returns:
        The game, with the preset's size and observation.
    """
    preset = find_preset(name)
    env = catalog.build(catalog.describe(preset.game, preset.size))
    return WithObservation(preset.config.observation or None)(env)


def observed_games(env: Environment, recipe: Recipe) -> list[Environment]:
    """`env` with the recipe's observation, and then a fallback if the network cannot read it.

    A preset's observation gives way to one that the game was given, and to the network.
    """
    preset = PRESETS.get(recipe.preset)
    is_chosen = not preset or recipe.observation != preset.config.observation
    if not recipe.observation:
        return [env]
    if default_observation(env) is None:
        if is_chosen:
            reason = f"{type(env).__name__} has no choice of observations"
            warn_unused("observation", reason, stacklevel=4)
        return [env]
    observed = WithObservation(recipe.observation)(env)
    if is_chosen:
        return [observed]
    return [observed, env] if vars(env)["observation"] == default_observation(env) else [env]
