"""The asymmetric value loss: a network goes on learning under each weighting, from three seeds."""

import argparse
from pathlib import Path

import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from benchmarks.leads import play

WEIGHTS = (1.0, 0.25, 4.0, 16.0)  # w_under, for a w_over of 1; the first is the baseline
SEEDS = (1, 2, 3)
GAMES, BOARDS, SIMULATIONS = 2048, 400, 16


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a model of the preset fates-15x15, to start from")
    parser.add_argument("--out", type=Path, default=Path("runs/values"), help="runs resume here")
    options = parser.parse_args()
    env, means = mj.envs.SameGame(), []

    def mean_with(w_under: float, seed: int) -> float:
        changes = {"w_under": w_under, "seed": seed, "start_from": options.model}
        config = mj.training.preset_for(env, **changes, learning_rate=2e-3, evaluate_every=0)
        config = config.replace(generations=GAMES // config.games)
        folder = options.out / f"{w_under:g}-{seed}"
        mj.training.train(env, config, folder, resume="auto", progress=False)
        return play(f"pv-mcts={folder}", env, BOARDS, simulations=SIMULATIONS)[0].mean()

    def row(w_under: float) -> list[str]:
        """The intervals are over seeds, and runs of one seed are paired."""
        means.append(np.array([mean_with(w_under, seed) for seed in SEEDS]))
        lead = mean_and_margin(means[-1] - means[0]) if means[1:] else ""
        each = " / ".join(f"{x:,.0f}" for x in means[-1])
        return [f"{w_under:g}", each, mean_and_margin(means[-1]), lead]

    title = f"PV-MCTS on {BOARDS} fresh boards, at {SIMULATIONS} simulations a move"
    table(title, ["w_under", "each seed", "mean", "lead"], map(row, WEIGHTS))


if __name__ == "__main__":
    main()
