"""Learning curves, and score against time."""

import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcts_jax.plotting.canvas import Picture, literal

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


def plot_score_against_time(curves: Mapping[str, Sequence[tuple[float, float]]]) -> Figure:
    """Draws scores over a logarithmic axis of time.

    Args:
        curves: for each name, its (seconds, score) points.

    Returns:
        The figure.
    """
    figure = Picture(6, 4)
    axes = figure.subplots()
    for (name, points), marker in zip(curves.items(), itertools.cycle("os^Dv"), strict=False):
        axes.plot(*zip(*points, strict=True), marker=marker, markersize=4, label=literal(name))
    axes.set(xlabel="seconds", ylabel="score", xscale="log")
    axes.legend()
    return figure
