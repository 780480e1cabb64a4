"""Checked numbers, and the flags that name a game."""

import argparse
import math
from collections.abc import Callable

GAMES = ("samegame", "nogo", "gomoku", "tic-tac-toe", "random-walk", "shortest-walk")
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


def add_game_flags(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the game")
    add = group.add_argument
    add("--game", help=f"{', '.join(GAMES)}, pgx:ID or jumanji:ID")
    add("--size", metavar="WxH", help="the board; one number for a square or a walk")
    add("--colors", type=at_least(1), metavar="C", help="SameGame: up to 15; default 5")
    add(
        "--penalty",
        choices=("colors", "blocks", "none"),
        help="SameGame: what blocks left over cost; default colors",
    )
    return group
