"""The forms that flags take, and the flags that name a game."""

import argparse
import ast
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

from mcts_jax import catalog
from mcts_jax._base.files import as_path, is_in_bucket
from mcts_jax.cli import own_code
from mcts_jax.environment.description import describe_game
from mcts_jax.envs.samegame import limits

_LARGEST_INT = 2**31 - 1
_SAMEGAME_FLAGS = ("colors", "penalty", "observation")


def at_least(low: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not low <= int(text) <= _LARGEST_INT:
            raise argparse.ArgumentTypeError(f"must be from {low} to {_LARGEST_INT:,}, not {text}")
        return int(text)

    return integer


def number(text: str) -> float:
    if not math.isfinite(float(text)):
        raise argparse.ArgumentTypeError(f"must be finite, not {text}")
    return float(text)


def positive(text: str) -> float:
    if number(text) <= 0:
        raise argparse.ArgumentTypeError(f"must be above 0, not {text}")
    return float(text)


def path(text: str) -> Path:
    try:
        return as_path(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def local_path(text: str) -> Path:
    if is_in_bucket(local := path(text)):
        raise argparse.ArgumentTypeError("must be on a disk: buckets are for runs and models")
    return local


def _named_value(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (equals and name.isidentifier()):
        raise argparse.ArgumentTypeError(f"must look like customers=50, not {text}")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def flag(meaning: str, default: object, **form: Any) -> dict[str, Any]:
    """Keywords for `add_argument`. The default is only stated: a flag that is not given is None."""
    return form | {"help": f"{meaning} (default: {default})"}


def number_flag(meaning: str, default: object, **form: Any) -> dict[str, Any]:
    return flag(meaning, default, type=number, metavar="X", **form)


def count_flag(meaning: str, default: object, low: int = 1) -> dict[str, Any]:
    return flag(meaning, default, type=at_least(low), metavar="N")


def switch(meaning: str) -> dict[str, Any]:
    return flag(meaning, "off", action="store_true")


def add_game_flags(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument_group("the game").add_argument
    add("--game", **flag(catalog.GAME_FORMS, default, metavar="NAME"))
    meaning = "size of the board; one number for a square or a walk"
    add("--size", **flag(meaning, default, metavar="WxH"))
    meaning = "an argument of the game's class or of Jumanji's generator; give it once for each"
    add(
        "--game-option",
        **flag(meaning, "none", type=_named_value, action="append", metavar="NAME=X"),
    )
    meaning = f"SameGame's number of colours, up to {limits.MAX_COLORS}"
    add("--colors", **flag(meaning, limits.COLORS, type=at_least(1), metavar="C"))
    meaning = "what SameGame's leftover blocks cost"
    add("--penalty", **flag(meaning, limits.PENALTY, choices=get_args(limits.Penalty)))


def game_of(options: argparse.Namespace, game: dict[str, Any], *, is_stored: bool = True) -> Any:
    """The description `game`, a preset's or a file's, changed by the flags that were given."""
    given = dict(options.game_option or ())
    if own_code.names_own_code(options.game):
        env = own_code.load_game(options.game, game if is_stored else None, given)
        return own_code.with_fields(env, _changed(describe_game(env), options))
    if options.game is not None:
        named = catalog.describe(options.game)
        game = game if named.items() <= game.items() and catalog.can_build(game) else named
    return catalog.build(catalog.with_options(_changed(game, options), given))


def _changed(game: dict[str, Any], options: argparse.Namespace) -> dict[str, Any]:
    given = {x: getattr(options, x) for x in _SAMEGAME_FLAGS if getattr(options, x, None)}
    for name in given:
        if game["name"] != "SameGame" and name not in game:
            raise ValueError(f"--{name} is only for SameGame, and games with a field of that name")
    return catalog.resized(game, options.size) | given
