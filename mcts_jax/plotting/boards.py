"""SameGame boards. Every colour has a letter too, so that none depends on colour vision."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from rich.text import Text

from mcts_jax.plotting.canvas import Picture, literal

# Okabe and Ito's palette, then Paul Tol's muted one.
_COLORS = (
    *("#E69F00", "#56B4E9", "#009E73", "#F0E442", "#0072B2", "#D55E00", "#CC79A7"),
    *("#332288", "#88CCEE", "#44AA99", "#117733", "#999933", "#DDCC77", "#882255", "#AA4499"),
)
_LETTERS = "ABCDEFGHIJKLMNO"


def _ink(background: Any) -> str:
    return "black" if np.dot(to_rgb(background), (0.3, 0.59, 0.11)) > 0.45 else "white"


def board_text(grid: Int[np.ndarray, "H W"]) -> Text:
    """For `rich.print`. `grid` has its top row first, and −1 for an empty cell."""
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


def board_figure(grid: Int[np.ndarray, "H W"], margin: float = 0.0) -> tuple[Figure, Axes]:
    cell = min(4.5 / max(grid.shape), 0.6)
    figure = Picture(max(cell * grid.shape[1], 2.2) + 0.5 + margin, cell * grid.shape[0] + 0.8)
    return figure, figure.subplots()


def draw_board(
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


def plot_board(env: Any, state: Any) -> Figure:
    """One position, with x and y as moves give them."""
    grid = np.asarray(env.to_grid(state))
    figure, axes = board_figure(grid)
    draw_board(axes, grid)
    return figure


def plot_heat_map(env: Any, state: Any, values: Float[Array, " A"], *, label: str = "") -> Figure:
    """Shades each group by its action's value, such as a search's `policy` or `visits`."""
    grid, canonical = np.asarray(env.to_grid(state)), np.asarray(env.canonical_actions(state))
    by_cell = np.append(np.asarray(values, float), np.nan)[canonical]
    heat = by_cell.reshape(grid.shape[::-1]).T[::-1]
    figure, axes = board_figure(grid, margin=1.0)
    scale = axes.imshow(heat, cmap=colormaps["viridis"].with_extremes(bad="0.93"))
    figure.colorbar(scale, label=literal(label))
    draw_board(axes, grid, fills=scale.to_rgba(heat)[..., :3])
    axes.set_ylim(-0.5, len(grid) - 0.5)
    return figure
