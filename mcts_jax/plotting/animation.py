"""A solution, move by move."""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from matplotlib.animation import FuncAnimation, PillowWriter

from mcts_jax._base.pytree import take
from mcts_jax.environment import optional
from mcts_jax.environment.batched import step_exactly
from mcts_jax.plotting.boards import action_label, painter
from mcts_jax.plotting.canvas import Picture

_FRAMES_A_SECOND = 3
_DOTS_AN_INCH = 72


class _Frame(NamedTuple):
    state: Any
    action: int | None  # about to be played
    title: str


class SolutionAnimation:
    """A notebook shows it with buttons to play it and to step through it."""

    def __init__(self, env: Any, frames: list[_Frame]) -> None:
        self._draw, self._frames = painter(env), frames

    def save(self, path: str | Path) -> None:
        """Writes a GIF."""
        self._animation().save(path, writer=PillowWriter(fps=_FRAMES_A_SECOND))

    def _repr_html_(self) -> str:
        return self._animation().to_jshtml(fps=_FRAMES_A_SECOND, default_mode="once")

    def _animation(self) -> FuncAnimation:
        figure = Picture(5, 5.3)
        figure.set_dpi(_DOTS_AN_INCH)
        axes = figure.subplots()

        def draw(frame: _Frame) -> list[Any]:
            axes.clear()
            self._draw(axes, frame.state, action=frame.action)
            axes.set_title(frame.title)
            return []

        draw(self._frames[0])
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # or the board would shift with its title
        return FuncAnimation(figure, draw, frames=self._frames, cache_frame_data=False)


def animate_solution(env: Any, state: Any, actions: Iterable[int]) -> SolutionAnimation:
    """Plays a solution, marking each move before it is made.

    Args:
        env: a game that has `draw`.
        state: the position to start from, with no batch axis.
        actions: [T] such as a row of `Solution.actions`, whose padding is skipped.

    Returns:
        An animation, which a notebook plays and whose `save(path)` writes a GIF.
    """
    step, frames, score = jax.jit(functools.partial(_step, env)), [], 0.0
    is_playable = jax.jit(lambda state: _playable(env, state))
    for number, action in enumerate((int(x) for x in actions if x >= 0), 1):
        if action >= env.num_actions or not is_playable(state)[action]:
            raise ValueError(f"move {number}, action {action}, is illegal")
        title = f"move {number}: {action_label(env, action)}    score {score:.6g}"
        frames.append(_Frame(state, action, title))
        state, reward = step(state, action)
        score += float(reward)
    return SolutionAnimation(env, [*frames, _Frame(state, None, f"final score {score:.6g}")])


def _step(env: Any, state: Any, action: int) -> Any:
    """As `solve` played it, which matters in a game that does not renew its own key."""
    return take(step_exactly(env, *take((state, jnp.asarray(action)), None)), 0)


def _playable(env: Any, state: Any) -> jax.Array:
    if optional(env).canonical_actions:
        return env.canonical_actions(state) < env.num_actions
    return env.legal_actions(state)
