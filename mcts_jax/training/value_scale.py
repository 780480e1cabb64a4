"""Learns the size of a game's values, so that a network's own outputs can stay near 1."""

_GROWTH = 4  # a change of scale upsets what was learnt, so only one this large is made
_OWN_RANGE = (0.05, 2e4)  # a module of the user's that meets such targets is left as it is
_OWN_REACH = 1e3


def next_scale(scale: float, largest_target: float) -> float:
    """`scale` is 0 until a reward has been seen."""
    wanted = largest_target / 2
    return wanted if wanted > _GROWTH * scale else scale


def next_own_scale(scale: float, largest_target: float, largest_output: float) -> float:
    """For a module of the user's, which may have a scale of its own."""
    is_usual = _OWN_RANGE[0] <= largest_target <= _OWN_RANGE[1]
    is_reached = largest_target / _OWN_REACH < largest_output < largest_target
    if scale == 1 or (scale == 0 and (is_usual or is_reached)):
        return 1.0
    return next_scale(scale, largest_target)
