"""A solution, move by move."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter

from mcts_jax.plotting.boards import board_figure, draw_board

_FRAMES_A_SECOND = 3
_DOTS_AN_INCH = 72


class SolutionAnimation:
    """A notebook shows it with buttons to play it and to step through it."""

    def __init__(self, frames: list[tuple[np.ndarray, Any, str]]) -> None:
        self._frames = frames

    def save(self, path: str | Path) -> None:
        """Writes a GIF."""
        self._animation().save(path, writer=PillowWriter(fps=_FRAMES_A_SECOND))

    def _repr_html_(self) -> str:
        return self._animation().to_jshtml(fps=_FRAMES_A_SECOND, default_mode="once")

    def _animation(self) -> FuncAnimation:
        figure, axes = board_figure(self._frames[0][0])
        figure.set_dpi(_DOTS_AN_INCH)

        def draw(frame: tuple[np.ndarray, Any, str]) -> list[Any]:
            grid, marked, title = frame
            axes.clear()
            draw_board(axes, grid, marked=marked)
            axes.set_title(title)
            return []

        draw(self._frames[0])
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # or the board would shift with its title
        return FuncAnimation(figure, draw, frames=self._frames, cache_frame_data=False)


def animate_solution(env: Any, state: Any, actions: Iterable[int]) -> SolutionAnimation:
    """Plays `actions` from one position, outlining each group before it goes. Skips padding."""
    step, to_grid, label = (jax.jit(x) for x in (env.step, env.to_grid, env.canonical_actions))
    frames: list[tuple[np.ndarray, Any, str]] = []
    score = 0.0
    for number, action in enumerate((int(x) for x in actions if x >= 0), 1):
        grid, groups = np.asarray(to_grid(state)), np.asarray(label(state))
        if action >= env.num_actions or groups[action] == env.num_actions:
            raise ValueError(f"move {number}, action {action}, is in no group")
        marked = (groups == groups[action]).reshape(grid.shape[::-1]).T[::-1]
        frames.append((grid, marked, f"move {number}, score {score:.0f}"))
        state, reward = step(state, action)
        score += float(reward)
    return SolutionAnimation([*frames, (np.asarray(to_grid(state)), None, f"score {score:.0f}")])
