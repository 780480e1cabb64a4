"""Which of the package's models plays which boards."""

import math

from .limits import Penalty

_METHODS = ("beam", "nrpa", "policy-mcts", "pv-mcts", "gumbel", "mpv-mcts")
_SIDES = (7, 10, 15, 32)  # of the models of 5 colours
_SIDES_WITH_TWO_NETWORKS = _SIDES[:-1]
_TOO_MANY_TO_CLEAR = 8  # colours; with fewer, a model that plays to clear the board does as well


def model_name(method: str, cells: int, colors: int, penalty: Penalty) -> str | None:
    if method not in _METHODS:
        return None
    sides = _SIDES_WITH_TWO_NETWORKS if method == "mpv-mcts" else _SIDES
    side = min(sides, key=lambda side: abs(side - math.sqrt(cells)))
    # The smallest model tries every move, and search then makes up for the colours.
    if method == "mpv-mcts" or side == _SIDES[0]:
        kind = f"{side}x{side}"
    elif colors >= _TOO_MANY_TO_CLEAR:
        kind = "8-colors" if penalty == "colors" else f"8-colors-{penalty}"
    elif colors <= 2:
        kind = "2-colors"
    elif colors == 3 or (colors == 4 and side >= 15):
        kind = "3-colors"
    else:
        kind = f"{side}x{side}"
    return f"samegame-look-ahead-{kind}"
