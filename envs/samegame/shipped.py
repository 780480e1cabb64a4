"""Which of the package's models plays which boards."""

import math

from .limits import Penalty

_NETWORKS_NEEDED = {
    "beam": 1,
    "nrpa": 1,
    "policy-mcts": 1,
    "pv-mcts": 1,
    "gumbel": 1,
    "mpv-mcts": 2,
}
# A beam goes far beyond greedy play, so it gains by a value that leans further to the best case.
_SPECIALISTS = {("beam", "15x15"): "samegame-beam-15x15"}
_SIDES = (7, 10, 15, 32)  # of the models of 5 colours
_SIDES_WITH_TWO_NETWORKS = _SIDES[:-1]
_TOO_MANY_TO_CLEAR = 8  # colours; with fewer, a model that plays to clear the board does as well


def model_name(method: str, cells: int, colors: int, penalty: Penalty) -> str | None:
    if method not in _NETWORKS_NEEDED:
        return None
    needs_two = _NETWORKS_NEEDED[method] == 2
    sides = _SIDES_WITH_TWO_NETWORKS if needs_two else _SIDES
    side = min(sides, key=lambda side: abs(side - math.sqrt(cells)))
    # The smallest model tries every move, and search then makes up for the colours.
    if needs_two or side == _SIDES[0]:
        kind = f"{side}x{side}"
    elif colors >= _TOO_MANY_TO_CLEAR:
        kind = "8-colors" if penalty == "colors" else f"8-colors-{penalty}"
    elif colors <= 2:
        kind = "2-colors"
    elif colors == 3 or (colors == 4 and side >= 15):
        kind = "3-colors"
    else:
        kind = f"{side}x{side}"
    return _SPECIALISTS.get((method, kind), f"samegame-look-ahead-{kind}")
