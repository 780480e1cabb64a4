"""Pictures of boards. Every colour has a letter too, so that none depends on colour vision."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from rich.text import Text

# Okabe and Ito's palette, then Paul Tol's muted one.
_COLORS = (
    *("#E69F00", "#56B4E9", "#009E73", "#F0E442", "#0072B2", "#D55E00", "#CC79A7"),
    *("#332288", "#88CCEE", "#44AA99", "#117733", "#999933", "#DDCC77", "#882255", "#AA4499"),
)
_LETTERS = "ABCDEFGHIJKLMNO"


def _ink(background: Any) -> str:
    return "black" if np.dot(to_rgb(background), (0.3, 0.59, 0.11)) > 0.45 else "white"


def board_text(grid: Int[np.ndarray, "H W"]) -> Text:
    """A SameGame board for a terminal.

    Args:
        grid: [H W] colours, top row first, with −1 for an empty cell.

    Returns:
        Coloured letters, for `rich.print`.
    """
    text = Text()
    for row in np.asarray(grid):
        for color in row:
            if color < 0:
                text.append(". ")
            else:
                text.append(f"{_LETTERS[color]} ", f"{_ink(_COLORS[color])} on {_COLORS[color]}")
        text.append("\n")
    text.rstrip()
    return text


def draw(
    game: Any, axes: Axes, state: Any, *, action: int | None = None, values: Any = None
) -> ScalarMappable | None:
    """`Environment`'s optional `draw`."""
    grid, first_cells = jax.device_get(_unpack(game, state))
    first_cells = first_cells.reshape(grid.shape[::-1]).T[::-1]
    if values is not None:
        heat = np.append(np.asarray(values, float), np.nan)[first_cells]
        scale = axes.imshow(heat[::-1], cmap=colormaps["viridis"].with_extremes(bad="0.93"))
        _draw_grid(axes, grid, fills=scale.to_rgba(heat)[..., :3])
        axes.set_ylim(-0.5, len(grid) - 0.5)
        return scale
    marked = None
    if action is not None:
        x, y = divmod(action, len(grid))
        if action >= grid.size or first_cells[-1 - y, x] == grid.size:
            raise ValueError(f"action {action} is in no group")
        marked = first_cells == first_cells[-1 - y, x]
    _draw_grid(axes, grid, marked=marked)
    return None


@functools.partial(jax.jit, static_argnums=0)
def _unpack(game: Any, state: Any) -> tuple[jax.Array, jax.Array]:
    return game.to_grid(state), game.canonical_actions(state)


def _draw_grid(
    axes: Axes,
    grid: Int[np.ndarray, "H W"],
    *,
    marked: Bool[np.ndarray, "H W"] | None = None,
    fills: Float[np.ndarray, "H W 3"] | None = None,
) -> None:
    """Outlines the cells in `marked`. `fills` replaces the blocks' own colours."""
    grid = grid[::-1]
    palette = np.array([to_rgb(color) for color in (*_COLORS, "white")])
    image = palette[grid] if fills is None else fills[::-1]
    axes.imshow(image, origin="lower", interpolation="nearest")
    size = min(150 / max(grid.shape), 14)
    for y, x in np.argwhere(grid >= 0):
        axes.text(
            x, y, _LETTERS[grid[y, x]], ha="center", va="center", size=size, color=_ink(image[y, x])
        )
    axes.add_collection(LineCollection(_borders(grid + 1), colors="white", linewidths=1))
    if marked is not None:
        axes.add_collection(LineCollection(_borders(marked[::-1]), colors="black", linewidths=2.5))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _borders(regions: np.ndarray) -> list[Any]:
    """The lines between cells that differ."""
    padded = np.pad(regions, 1)
    upright = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1]) - 0.5
    level = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1]) - 0.5
    return [[(x, y), (x, y + 1)] for y, x in upright] + [[(x, y), (x + 1, y)] for y, x in level]
