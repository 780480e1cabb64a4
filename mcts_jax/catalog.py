"""The games that have a name. A game travels as its description: the class name and fields."""

import re
from typing import Any

import mcts_jax as mj
from mcts_jax.environment.description import is_digest

GAMES: dict[str, dict[str, Any]] = {
    "samegame": {"name": "SameGame"},
    "nogo": {"name": "NoGo"},
    "gomoku": {"name": "Gomoku"},
    "tic-tac-toe": {"name": "Gomoku", "size": 3, "line": 3},
    "random-walk": {"name": "RandomWalk"},
    "shortest-walk": {"name": "ShortestWalk"},
}
ADAPTERS = {"pgx": "PgxGame", "jumanji": "JumanjiGame"}
GAME_FORMS = f"{', '.join(GAMES)}, pgx:ID, jumanji:ID, or your own as MODULE:CLASS"


def describe(name: str, size: str | None = None) -> dict[str, Any]:
    library, _, game = name.partition(":")
    if library in ADAPTERS and game:
        return resized({"name": ADAPTERS[library], "game": game}, size)
    if name not in GAMES:
        raise ValueError(f"there is no game {name!r}: try {GAME_FORMS}")
    return resized(GAMES[name], size)


def resized(game: dict[str, Any], size: str | None) -> dict[str, Any]:
    if size is None:
        return game
    if not (sides := re.fullmatch(r"([0-9]{1,6})(?:[xX×]([0-9]{1,6}))?", size)):
        raise ValueError(f"the size must look like 15x15 or 9, not {size!r}")
    width, height = int(sides[1]), int(sides[2] or sides[1])
    if game["name"] == "SameGame" or {"width", "height"} <= game.keys():
        return game | {"width": width, "height": height}
    if width == height and game["name"] in ADAPTERS.values():
        return with_options(game, {"size": width})
    if width == height and ("size" in game or _is_built_in(game)):
        return game | {"size": width}
    name = game.get("game", game["name"])
    raise ValueError(f"{name} has no size {size}: set its own option by --game-option NAME=X")


def with_options(game: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    if not (options and game["name"] in ADAPTERS.values() and can_build(game)):
        return game | options
    kept = dict(game.get("options", ())) | options
    return game | {"max_steps": kept.pop("max_steps", None), "options": list(kept.items())}


def can_build(game: dict[str, Any]) -> bool:
    return not any(map(is_digest, game.values()))


def build(game: dict[str, Any]) -> Any:
    fields = dict(game)
    name = fields.pop("name")
    if name in ADAPTERS.values():
        if not can_build(game):
            raise ValueError(
                f"this {name} was made with objects that no file can hold: make it again in a "
                "function of your own, and name that by --game MODULE:FUNCTION"
            )
        make, fields = getattr(mj.adapters, name), dict(fields.pop("options", ())) | fields
    elif _is_built_in(game):
        make = getattr(mj.envs, name)
    else:
        raise ValueError(f"the game {name} is not built in: name it, by --game MODULE:{name}")
    try:
        return make(**fields)
    except TypeError as error:
        raise ValueError(f"{name} cannot be made with {fields}: {error}") from error


def _is_built_in(game: dict[str, Any]) -> bool:
    return any(game["name"] == each["name"] for each in GAMES.values())
