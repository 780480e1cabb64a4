"""Learning curves, and score against time."""

import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from mcts_jax.plotting.canvas import Picture, literal
from mcts_jax.solving.result import SolveResult

_PANELS = {
    "score": {"mean_score": "self-play", "evaluation_score": "evaluation"},
    "share solved": {"solved": "self-play", "evaluation_solved": "evaluation"},
    "loss": {"loss": "training", "validation_loss": "validation"},
}
_BASELINES = {"untrained": ":", "plain_search": "-."}

History = Sequence[Mapping[str, float]]


def plot_learning_curve(run: str | Path | History | Mapping[str, str | Path | History]) -> Figure:
    """Draws a run's scores and losses by generation, or those of several runs by the minute.

    Evaluations have their 95% intervals, and the run's baselines are drawn as level lines.
    The evaluations start from that of the untrained agent.

    Args:
        run: its folder, or the lines of its `metrics.jsonl`. Or for each name, such a run.

    Returns:
        The figure.
    """
    runs = {
        name: _history(x) for name, x in (run if isinstance(run, Mapping) else {"": run}).items()
    }
    figure, by_time = Picture(9, 3.5), len(runs) > 1
    can_fail = any("solved" in line for history in runs.values() for line in history)
    quantities = [x for x in _PANELS if can_fail or x != "share solved"]
    panels = dict(zip(quantities, figure.subplots(1, len(quantities)), strict=True))
    for number, (name, history) in enumerate(runs.items()):
        places = [line["generation"] for line in history]
        if by_time:
            places = list(itertools.accumulate(line["seconds"] / 60 for line in history))
        lines = [(0, _before_training(history)), *zip(places, history, strict=True)]
        for quantity, axes in panels.items():
            for kind, (metric, label) in enumerate(_PANELS[quantity].items()):
                style = {"color": f"C{number if by_time else kind}", "fmt": (".-", "s--")[kind]}
                label = f"{literal(name)}: {label}" if name else label
                _draw_metric(axes, lines, metric, label=label, **style)
        if history and history[0].get("jump_start"):
            point = (places[0], history[0]["mean_score"])
            panels["score"].plot(*point, "k*", markersize=10, label="jump start, by plain search")
    _draw_baselines(panels["score"], next((x[0] for x in runs.values() if x), {}))
    for quantity, axes in panels.items():
        axes.set(xlabel="minutes" if by_time else "generation", ylabel=quantity)
        axes.xaxis.set_major_locator(MaxNLocator(integer=not by_time))
        _add_legend(axes, fontsize="small")
    return figure


def _history(run: str | Path | History) -> History:
    if not isinstance(run, str | Path):
        return run
    lines = (Path(run) / "metrics.jsonl").read_text(encoding="utf-8").splitlines()
    return [json.loads(line) for line in lines]


def _before_training(history: History) -> Mapping[str, float]:
    """The untrained agent's evaluation, if the run has one, as a line of metrics."""
    if not history or "untrained_score" not in history[0]:
        return {}
    return {f"evaluation_{part}": history[0][f"untrained_{part}"] for part in ("score", "margin")}


def _draw_metric(
    axes: Any,
    lines: Sequence[tuple[float, Mapping[str, float]]],
    metric: str,
    fmt: str,
    **style: Any,
) -> None:
    """Each line of metrics comes with its place on the horizontal axis."""
    margin = metric.removesuffix("_score") + "_margin"
    if points := [(x, line[metric], line.get(margin, 0)) for x, line in lines if metric in line]:
        across, values, margins = np.array(points, float).T
        axes.plot(across, values, fmt, markersize=4, **style)
        axes.vlines(across, values - margins, values + margins, color=style["color"])


def _draw_baselines(axes: Any, first: Mapping[str, float]) -> None:
    for name, dashes in _BASELINES.items():
        if (score := first.get(f"{name}_score")) is not None:
            margin = first[f"{name}_margin"]
            axes.axhline(score, color="grey", linestyle=dashes, label=name.replace("_", " "))
            axes.axhspan(score - margin, score + margin, color="grey", alpha=0.15, linewidth=0)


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
    _label_logarithmic(axes.xaxis)
    _add_legend(axes)
    return figure


def _add_legend(axes: Any, **style: Any) -> None:
    """Left to itself, Matplotlib would leave out a name that begins with an underscore."""
    legend = axes.legend(axes.lines, ["name"] * len(axes.lines), **style)
    for text, line in zip(legend.texts, axes.lines, strict=True):
        text.set_text(line.get_label())


def _label_logarithmic(axis: Any) -> None:
    """Matplotlib's own labels touch, or are too few, on an axis of one or two decades."""
    first, last = axis.get_view_interval()
    multiples = (1, 2, 5) if last < 1000 * first else (1,)
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
