"""The forms that flags take, and the flags that name a game."""

import argparse
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

from mcts_jax._base.files import as_path, is_in_bucket
from mcts_jax._base.progress import say
from mcts_jax.catalog import GAME_FORMS
from mcts_jax.envs.samegame import limits

_LARGEST_INT = 2**31 - 1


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


def flag(meaning: str, default: object, **form: Any) -> dict[str, Any]:
    """Keywords for `add_argument`. The default is only stated: a flag that is not given is None."""
    return form | {"help": f"{meaning} (default: {default})"}


def number_flag(meaning: str, default: object, **form: Any) -> dict[str, Any]:
    return flag(meaning, default, type=number, metavar="X", **form)


def count_flag(meaning: str, default: object, low: int = 1) -> dict[str, Any]:
    return flag(meaning, default, type=at_least(low), metavar="N")


def switch(meaning: str) -> dict[str, Any]:
    return flag(meaning, "off", action="store_true")


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def warn_of_flag(name: str, reason: str) -> None:
    say(f"warning: {flag_of(name)} has no effect: {reason}", sys.stderr)


def add_game_flags(parser: argparse.ArgumentParser, default: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the game")
    add = group.add_argument
    add("--game", metavar="NAME", help=f"{GAME_FORMS} (default: {default})")
    add(
        "--size",
        metavar="WxH",
        help=f"size of the board; one number for a square or a walk (default: {default})",
    )
    add(
        "--colors",
        type=at_least(1),
        metavar="C",
        help=f"SameGame's number of colours, up to {limits.MAX_COLORS} (default: {limits.COLORS})",
    )
    add(
        "--penalty",
        choices=get_args(limits.Penalty),
        help=f"what SameGame's leftover blocks cost (default: {limits.PENALTY})",
    )
    return group
