"""From flags to a game. A game travels as its description: the class name and fields."""

import argparse
import re
from typing import Any

import envs
from mcts_jax import adapters
from mcts_jax.cli.flag_types import GAMES

_DESCRIPTIONS: dict[str, dict[str, Any]] = {
    "samegame": {"name": "SameGame"},
    "nogo": {"name": "NoGo"},
    "gomoku": {"name": "Gomoku"},
    "tic-tac-toe": {"name": "Gomoku", "size": 3, "line": 3},
    "random-walk": {"name": "RandomWalk"},
    "shortest-walk": {"name": "ShortestWalk"},
}
_ADAPTERS = {"pgx": "PgxGame", "jumanji": "JumanjiGame"}
_SAMEGAME_FLAGS = ("colors", "penalty", "observation")


def describe(name: str, size: str | None = None) -> dict[str, Any]:
    library, _, game = name.partition(":")
    if library in _ADAPTERS and game:
        return resized({"name": _ADAPTERS[library], "game": game}, size)
    if name not in _DESCRIPTIONS:
        raise ValueError(f"there is no game {name!r}: try {', '.join(GAMES)}, pgx:ID or jumanji:ID")
    return resized(_DESCRIPTIONS[name], size)


def resized(game: dict[str, Any], size: str | None) -> dict[str, Any]:
    if size is None:
        return game
    if not (sides := re.fullmatch(r"([0-9]{1,6})(?:[xX×]([0-9]{1,6}))?", size)):
        raise ValueError(f"--size must look like 15x15 or 9, not {size!r}")
    width, height = int(sides[1]), int(sides[2] or sides[1])
    if game["name"] == "SameGame":
        return game | {"width": width, "height": height}
    if width != height or game["name"] == "JumanjiGame":
        raise ValueError(f"{game.get('game', game['name'])} has no size {size}")
    if game["name"] == "PgxGame":
        return game | {"options": [["size", width]], "max_steps": None}
    return game | {"size": width}


def with_flags(game: dict[str, Any], options: argparse.Namespace) -> dict[str, Any]:
    """`game`, changed by whichever of the game flags were given."""
    if options.game is not None:
        named = describe(options.game)
        game = game if named.items() <= game.items() else named
    given = {x: getattr(options, x) for x in _SAMEGAME_FLAGS if getattr(options, x, None)}
    if given and game["name"] != "SameGame":
        raise ValueError(f"--{next(iter(given))} is only for SameGame")
    return resized(game, options.size) | given


def build(game: dict[str, Any]) -> Any:
    fields = dict(game)
    name = fields.pop("name")
    if name in _ADAPTERS.values():
        make, fields = getattr(adapters, name), dict(fields.pop("options", ())) | fields
    elif name in {each["name"] for each in _DESCRIPTIONS.values()}:
        make = getattr(envs, name)
    else:
        raise ValueError(f"the commands do not know the game {name}: use it from Python")
    try:
        return make(**fields)
    except TypeError as error:
        raise ValueError(f"{name} cannot be made with {fields}: {error}") from error
