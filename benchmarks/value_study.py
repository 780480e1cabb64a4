"""The asymmetric value loss: one trained network goes on learning under each weighting."""

import argparse
from pathlib import Path

import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from benchmarks.leads import play
from mcts_jax.training import preset, train

WEIGHTS = (0.25, 1.0, 4.0, 16.0)  # w_under, for a w_over of 1
BOARDS = 600
SIMULATIONS = 16
SHORT_RUN = {"generations": 2, "learning_rate": 1e-3, "decay_share": 0.9, "evaluate_every": 0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a model of the preset planes-15x15, to start from")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/value-study"), help="runs resume here"
    )
    options = parser.parse_args()
    env = mj.envs.SameGame()

    def scores_with(w_under: float) -> np.ndarray:
        config = preset("planes-15x15", w_under=w_under, start_from=options.model, **SHORT_RUN)
        folder = options.out / f"{w_under:g}"
        train(env, config, folder, resume="auto", progress=False)
        return play(f"pv-mcts={folder}", env, BOARDS, simulations=SIMULATIONS)[0]

    scores = {w_under: scores_with(w_under) for w_under in WEIGHTS}

    def row(w_under: float) -> list[str]:
        lead = "" if w_under == 1 else mean_and_margin(scores[w_under] - scores[1.0])
        return [f"{w_under:g}", mean_and_margin(scores[w_under]), lead]

    title = f"PV-MCTS on {BOARDS} fresh boards, at {SIMULATIONS} simulations a move"
    table(title, ["w_under", "mean", "lead"], map(row, WEIGHTS))


if __name__ == "__main__":
    main()
