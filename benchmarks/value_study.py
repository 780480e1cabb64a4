"""The asymmetric value loss: several runs for each weighting, with intervals over the runs."""

import argparse
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from mcts_jax.envs import SameGame
from mcts_jax.training import preset, train

WEIGHTS = (1.0, 0.25, 4.0, 16.0)  # w_under, for a w_over of 1
METHODS = {"pv-mcts": 16}  # and their simulations
BOARDS = 1000
SHORT_RUN = {"generations": 4, "evaluate_every": 0}


def lead(arm: np.ndarray, baseline: np.ndarray) -> str:
    """With Welch's 95% interval."""
    low, high = stats.ttest_ind(arm, baseline, equal_var=False).confidence_interval()
    return f"{(low + high) / 2:+.0f} ± {(high - low) / 2:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/value-study"), help="runs resume here"
    )
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    env = SameGame(7, 7)
    states = mj.initial_states(env, jax.random.key(20_000), BOARDS)

    def scores(w_under: float, seed: int) -> list[float]:
        config = preset("planes-7x7", w_under=w_under, seed=seed, **SHORT_RUN)
        folder = options.out / f"{w_under:g}-{seed}"
        model = train(env, config, folder, resume=folder.exists(), progress=False)
        results = (
            mj.solve(env, states, method=name, model=model, simulations=count, progress=False)
            for name, count in METHODS.items()
        )
        return [result.solution.score.mean() for result in results]

    arms = {w: np.array([scores(w, seed) for seed in range(options.runs)]).T for w in WEIGHTS}

    def row(w: float) -> list[str]:
        pairs = zip(arms[w], arms[1.0], strict=True)
        cells = [(mean_and_margin(arm), "" if w == 1 else lead(arm, even)) for arm, even in pairs]
        return [f"{w:g}", *(cell for pair in cells for cell in pair)]

    header = ["w_under", *(x for name in METHODS for x in (name, "lead"))]
    table(
        f"{options.runs} runs each, on {BOARDS:,} fresh boards", header, map(row, sorted(WEIGHTS))
    )


if __name__ == "__main__":
    main()
