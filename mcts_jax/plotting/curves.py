"""Learning curves, and score against time."""

import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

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

_Line = Mapping[str, float]
Run = str | Path | Sequence[_Line]


def plot_learning_curve(
    run: Run | Mapping[str, Run | Sequence[Run]],
    *,
    axis: Literal["generations", "games", "minutes"] | None = None,
) -> Figure:
    """Draws the scores and losses of a run, or of several.

    Evaluations have their 95% intervals, and the first run's baselines are drawn as level lines.
    The evaluations start from that of the untrained agent.

    Args:
        run: its folder, or the lines of its `metrics.jsonl`. Or for each name, such a run, or a
            list of runs that differ in their seeds. Those are drawn as their mean, in a band from
            the lowest to the highest.
        axis: what runs along. By default it is generations for one run, and games for several.

    Returns:
        The figure.
    """
    groups = {
        name: _seeds(x) for name, x in (run if isinstance(run, Mapping) else {"": run}).items()
    }
    runs = [history for seeds in groups.values() for history in seeds]
    axis = axis or ("games" if len(runs) > 1 else "generations")
    can_fail = any("solved" in line for history in runs for line in history)
    quantities = [x for x in _PANELS if can_fail or x != "share solved"]
    figure = Picture(9, 3.5)
    panels = dict(zip(quantities, figure.subplots(1, len(quantities)), strict=True))
    for number, (name, seeds) in enumerate(groups.items()):
        lines = [_placed(history, axis) for history in seeds]
        for quantity, axes in panels.items():
            for kind, (metric, label) in enumerate(_PANELS[quantity].items()):
                style = {"color": f"C{number if name else kind}", "fmt": (".-", "s--")[kind]}
                label = f"{literal(name)}: {label}" if name else label
                _draw_metric(axes, lines, metric, label=label, **style)
        for place, line in lines[0][1:2]:
            if line.get("jump_start"):
                label = "jump start, by plain search"
                panels["score"].plot(place, line["mean_score"], "k*", markersize=10, label=label)
    _draw_baselines(panels["score"], next((history[0] for history in runs if history), {}))
    for quantity, axes in panels.items():
        axes.set(xlabel=axis, ylabel=quantity)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=axis != "minutes"))
        _add_legend(axes, fontsize="small")
    return figure


def _seeds(runs: Any) -> list[Sequence[_Line]]:
    """The lines of one run, or of each of several."""
    if not isinstance(runs, str | Path):
        is_one = all(isinstance(line, Mapping) for line in runs)
        return [runs] if is_one else [history for run in runs for history in _seeds(run)]
    games = json.loads((Path(runs) / "config.json").read_bytes())["training"]["games"]
    lines = map(json.loads, (Path(runs) / "metrics.jsonl").read_bytes().splitlines())
    return [[{"games": games * line["generation"]} | line for line in lines]]


def _placed(history: Sequence[_Line], axis: str) -> list[tuple[float, _Line]]:
    """Each line with its place along the axis, after one for the untrained agent."""
    if axis == "minutes":
        places = list(itertools.accumulate(line["seconds"] / 60 for line in history))
    else:
        places = [line[{"generations": "generation"}.get(axis, axis)] for line in history]
    first = history[0].items() if history else ()
    untrained = {x.replace("untrained", "evaluation"): y for x, y in first if "untrained" in x}
    return [(0, untrained), *zip(places, history, strict=True)]


def _draw_metric(
    axes: Any, seeds: list[list[tuple[float, _Line]]], metric: str, fmt: str, **style: Any
) -> None:
    margin = metric.removesuffix("_score") + "_margin"
    points = (
        [(x, y[metric], y.get(margin, 0)) for x, y in lines if metric in y] for lines in seeds
    )
    if not (curves := [np.array(each, float).T for each in points if each]):
        return
    across, values, margins = min(curves, key=lambda curve: curve[0, -1])  # as far as all reach
    if len(curves) == 1:
        axes.vlines(across, values - margins, values + margins, color=style["color"])
    else:
        by_seed = np.array([np.interp(across, *curve[:2]) for curve in curves])
        axes.fill_between(across, by_seed.min(0), by_seed.max(0), color=style["color"], alpha=0.2)
        values = by_seed.mean(0)
    axes.plot(across, values, fmt, markersize=4, **style)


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
