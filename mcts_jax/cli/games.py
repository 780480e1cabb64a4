"""From flags to a game."""

import argparse
from typing import Any

from mcts_jax import catalog
from mcts_jax.cli import own_code
from mcts_jax.models.games import describe_game

_SAMEGAME_FLAGS = ("colors", "penalty", "observation")


def from_flags(options: argparse.Namespace, game: dict[str, Any], *, is_stored: bool) -> Any:
    """The description `game`, a preset's or a file's, changed by the flags that were given."""
    if own_code.names_own_code(options.game):
        env = own_code.load_game(options.game, game if is_stored else None)
        return own_code.with_fields(env, _changed(describe_game(env), options))
    if options.game is not None:
        named = catalog.describe(options.game)
        game = game if named.items() <= game.items() else named
    return catalog.build(_changed(game, options))


def _changed(game: dict[str, Any], options: argparse.Namespace) -> dict[str, Any]:
    given = {x: getattr(options, x) for x in _SAMEGAME_FLAGS if getattr(options, x, None)}
    for name in given:
        if game["name"] != "SameGame" and name not in game:
            raise ValueError(f"--{name} is only for SameGame, and games with a field of that name")
    return catalog.resized(game, options.size) | given
