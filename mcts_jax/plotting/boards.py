"""Positions, as their game draws them."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from matplotlib.figure import Figure

from mcts_jax._base.pytree import take
from mcts_jax.environment import batched, member, optional
from mcts_jax.envs.samegame.pictures import board_text as board_text
from mcts_jax.plotting.canvas import Picture, literal

_MOST_BARS = 30


def action_label(env: Any, action: int) -> str:
    described = optional(env).describe_action(action)
    return literal(",".join(map(str, described)) if isinstance(described, list) else described)


def playable_actions(env: Any, state: Any) -> Bool[Array, " A"]:
    """`batched.playable_masks`, for one position."""
    return batched.playable_masks(env, take(state, None))[0]


def plot_board(env: Any, state: Any, *, title: str = "") -> Figure:
    """Draws one position.

    Args:
        env: a game that has `draw`.
        state: its position, with no batch axis.
        title: stands above the picture.

    Returns:
        The figure.
    """
    figure = Picture(5, 5.3, title)
    member(env, "draw", "a picture")(figure.subplots(), state)
    return figure


def plot_heat_map(
    env: Any, state: Any, values: Float[ArrayLike, " A"], *, label: str = "", title: str = ""
) -> Figure:
    """Shows a number for each move: on the board, or as bars if the game cannot draw itself.

    Args:
        env: the game.
        state: its position, with no batch axis.
        values: [A] such as a search's `policy` or `visits`.
        label: what the numbers are.
        title: stands above the picture.

    Returns:
        The figure.
    """
    figure = Picture(6, 5.3, title)
    axes = figure.subplots()
    if draw := optional(env).draw:
        if (scale := draw(axes, state, values=np.asarray(values))) is not None:
            figure.colorbar(scale, label=literal(label))
        return figure
    legal, heights = np.flatnonzero(env.legal_actions(state)), np.asarray(values, float)
    shown = np.sort(legal[np.argsort(-heights[legal], kind="stable")[:_MOST_BARS]])
    axes.barh([action_label(env, action) for action in shown.tolist()], heights[shown])
    axes.set(xlabel=literal(label), ylabel="move")
    axes.invert_yaxis()
    return figure
