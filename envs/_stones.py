"""What the games on a square board of stones share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Circle, Rectangle

_WOOD, _MARK = "#E3C88E", "#D55E00"
_STONE_RADIUS = 0.42


def draw_stones(
    axes: Axes,
    stones: Int[ArrayLike, "size size"],
    player: Int[ArrayLike, ""],
    legal: Bool[ArrayLike, " A"],
    *,
    action: int | None = None,
    values: Any = None,
) -> ScalarMappable | None:
    """`stones` are positive for the player to move. The first player's are black.

    Each legal point shows its action, which is what a person types to play it.
    """
    for_black = np.asarray(stones) * (1 if int(np.asarray(player)) == 0 else -1)
    size = len(for_black)
    is_legal = np.reshape(legal, (size, size))
    axes.set_facecolor(_WOOD)

    scale = None
    if values is not None:
        heat = np.where(is_legal, np.reshape(values, (size, size)), np.nan)
        scale = axes.imshow(heat, cmap=colormaps["Blues"].with_extremes(bad=_WOOD))
    for row, column in np.argwhere(for_black):
        color = "black" if for_black[row, column] > 0 else "white"
        axes.add_patch(Circle((column, row), _STONE_RADIUS, facecolor=color, edgecolor="black"))
    for row, column in np.argwhere(is_legal):
        number = str(row * size + column)
        axes.text(column, row, number, ha="center", va="center", color="0.45", size=70 / size)
    if action is not None:
        row, column = divmod(action, size)
        corner = (column - 0.5, row - 0.5)
        axes.add_patch(Rectangle(corner, 1, 1, fill=False, edgecolor=_MARK, linewidth=3, zorder=3))

    borders = np.arange(size + 1) - 0.5
    axes.hlines(borders, borders[0], borders[-1], color="0.3", linewidth=0.8)
    axes.vlines(borders, borders[0], borders[-1], color="0.3", linewidth=0.8)
    axes.set(xlim=borders[[0, -1]], ylim=borders[[-1, 0]], xticks=[], yticks=[], aspect="equal")
    return scale


def random_image(size: int, key: PRNGKeyArray) -> Int[Array, "size size"]:
    """For each point of one of the board's eight rotations and reflections, where it came from."""
    points = np.arange(size**2, dtype=np.int32).reshape(size, size)
    images = [np.rot90(side, turns) for side in (points, points.T) for turns in range(4)]
    return jax.random.choice(key, jnp.array(images))
