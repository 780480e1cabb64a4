"""Learning curves, and score against time."""

import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcts_jax.plotting.canvas import Picture, literal
from mcts_jax.solving.result import SolveResult

_PANELS = {
    "score": {"mean_score": "self-play", "evaluation_score": "evaluation"},
    "loss": {"loss": "training", "validation_loss": "validation"},
}


def plot_learning_curve(run: str | Path | Sequence[Mapping[str, float]]) -> Figure:
    """Draws a run's scores and losses by generation.

    Args:
        run: its folder, or the lines of its `metrics.jsonl`.

    Returns:
        The figure.
    """
    if isinstance(run, str | Path):
        lines = (Path(run) / "metrics.jsonl").read_text(encoding="utf-8").splitlines()
        run = [json.loads(line) for line in lines]
    figure = Picture(9, 3.5)
    for axes, (quantity, series) in zip(figure.subplots(1, 2), _PANELS.items(), strict=True):
        for (name, label), style in zip(series.items(), (".-", "s--"), strict=True):
            if points := [(line["generation"], line[name]) for line in run if name in line]:
                axes.plot(*zip(*points, strict=True), style, label=label, markersize=4)
        axes.set(xlabel="generation", ylabel=quantity)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend()
    return figure


def plot_score_against_time(
    curves: SolveResult | Mapping[str, SolveResult | Sequence[tuple[float, float]]],
) -> Figure:
    """Draws scores over a logarithmic axis of time.

    Args:
        curves: a result of `solve`, whose `history` is drawn. Or for each name, such a result or
            some (seconds, score) points.

    Returns:
        The figure.
    """
    if isinstance(curves, SolveResult):
        curves = {curves.method: curves}
    figure = Picture(6, 4)
    axes = figure.subplots()
    for (name, curve), marker in zip(curves.items(), itertools.cycle("os^Dv"), strict=False):
        points: Any = curve
        style = "default"
        if isinstance(curve, SolveResult):  # its best score holds until the next gain
            last = [(curve.seconds, score) for _, score in curve.history[-1:]]
            points, style = [*curve.history, *last], "steps-post"
        seconds, scores = np.reshape(points, (-1, 2)).T
        axes.plot(
            seconds, scores, marker=marker, markersize=4, drawstyle=style, label=literal(name)
        )
    axes.set(xlabel="seconds", ylabel="score", xscale="log")
    axes.legend()
    return figure
