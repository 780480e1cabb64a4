"""A game, move by move."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from matplotlib.axes import Axes

from mcts_jax._base.pytree import take
from mcts_jax.environment import has_two_players, member
from mcts_jax.environment.batched import step_exactly
from mcts_jax.plotting.boards import action_label, playable_actions
from mcts_jax.plotting.canvas import Animation


class _Frame(NamedTuple):
    state: Any
    action: int | None  # about to be played
    title: str


def animate_solution(env: Any, state: Any, actions: Iterable[int]) -> Animation:
    """Plays a solution, or a game of two players, and marks each move before it is made.

    Args:
        env: a game that has `draw`.
        state: the position to start from, with no batch axis.
        actions: [T] such as a row of `Solution.actions`, whose padding is skipped.

    Returns:
        An animation, which a notebook plays and whose `save(path)` writes a GIF.
    """
    paint, is_match = member(env, "draw", "a picture"), has_two_players(env)
    step = jax.jit(functools.partial(_step, env))
    is_playable = jax.jit(functools.partial(playable_actions, env))
    frames, score = [], 0.0  # with two players, that of player 0
    for number, action in enumerate((int(x) for x in actions if x >= 0), 1):
        if action >= env.num_actions or not is_playable(state)[action]:
            raise ValueError(f"move {number}, action {action}, is illegal")
        title = f"move {number}: {action_label(env, action)}"
        frames.append(_Frame(state, action, title if is_match else f"{title}    score {score:.6g}"))
        sign = -1 if is_match and env.player(state) else 1
        state, reward = step(state, action)
        score += sign * float(reward)
    ending = _standing(score) if is_match else f"final score {score:.6g}"

    def draw(axes: Axes, frame: _Frame) -> None:
        paint(axes, frame.state, action=frame.action)
        axes.set_title(frame.title)

    return Animation(draw, [*frames, _Frame(state, None, ending)], inches=(5, 5.3))


def _standing(score: float) -> str:
    if score == 0:
        return "neither player has won"
    return f"the {'first' if score > 0 else 'second'} player has won"


def _step(env: Any, state: Any, action: int) -> Any:
    """As `solve` played it, which matters in a game that does not renew its own key."""
    return take(step_exactly(env, *take((state, jnp.asarray(action)), None)), 0)
