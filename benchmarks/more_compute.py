"""What more training buys: PV-MCTS's score with `planes-15x15` runs of several lengths."""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.default_training import trained
from benchmarks.leads import play
from mcts_jax._base import devices
from mcts_jax.plotting.canvas import Picture

SHIPPED = "samegame-planes-15x15"
SHIPPED_CORE_MINUTES = 480
BOARDS = 400
SIMULATIONS = 50
# A run's own evaluations would take half of the shortest run.
FLAGS = ["--preset", "planes-15x15", "--evaluate-every", "0"]
BASELINES = {"mcts": "plain MCTS", "tabu-mcts": "MCTS with tabu rollouts"}


def scores_of(entry: str) -> np.ndarray:
    return play(entry, mj.envs.SameGame(), BOARDS, simulations=SIMULATIONS)[0]


def plot(core_minutes: list[float], means: list[float], margins: list[float]) -> Picture:
    figure = Picture(7, 4)
    axes = figure.subplots()
    axes.errorbar(core_minutes, means, margins, marker="o", capsize=3, label="PV-MCTS")
    for (method, label), style in zip(BASELINES.items(), (":", "--"), strict=True):
        axes.axhline(scores_of(method).mean(), color="0.4", linestyle=style, label=label)
    axes.set(xscale="log", xlabel="core-minutes of training")
    axes.set(ylabel=f"mean score at {SIMULATIONS} simulations a move")
    axes.set_xticks(core_minutes, [f"{x:g}" for x in core_minutes])
    axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", nargs="+", type=float, default=[2, 8, 32])
    parser.add_argument("--out", type=Path, default=Path("runs/planes"), help="runs resume here")
    options = parser.parse_args()
    scores: dict[float, np.ndarray] = {}

    def row(minutes: float | None) -> list[str]:
        model = SHIPPED if minutes is None else options.out / f"{minutes:g}"
        if minutes is not None:
            trained(FLAGS, Path(model), minutes)
        own = scores_of(f"pv-mcts={model}")
        lead = mean_and_margin(own - list(scores.values())[-1]) if scores else ""
        core_minutes = SHIPPED_CORE_MINUTES if minutes is None else devices.cores() * minutes
        scores[core_minutes] = own
        return ["shipped" if minutes is None else f"{minutes:g}", mean_and_margin(own), lead]

    header = ["`--minutes`", "mean", "lead over the row above"]
    table(f"{BOARDS} boards, on {hardware()}", header, map(row, [*options.minutes, None]))
    means = [x.mean() for x in scores.values()]
    margins = [1.96 * stats.sem(x) for x in scores.values()]
    plot(list(scores), means, margins).savefig(options.out / "more-compute.png")


if __name__ == "__main__":
    main()
