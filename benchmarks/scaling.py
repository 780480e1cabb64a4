"""What a larger network, or a larger search in training, buys at equal numbers of games."""

import argparse
from pathlib import Path
from typing import Any

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.leads import play

BOARDS, SIMULATIONS = 400, 50
# The first is the baseline. The others change it in one respect.
RUNS: dict[str, dict[str, Any]] = {
    "16x2": {"method": "policy-iteration"},
    "32x4": {"method": "policy-iteration", "channels": 32, "blocks": 4},
    "64x4": {"method": "policy-iteration", "channels": 64, "blocks": 4},
    "16x2-tree-8": {"method": "pv-mcts", "simulations": 8},
    "16x2-tree-32": {"method": "pv-mcts", "simulations": 32},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=RUNS)
    parser.add_argument("--games", type=int, default=4096)
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"), help="runs resume here")
    options = parser.parse_args()
    env, scores = mj.envs.SameGame(), []

    def row(name: str) -> list[str]:
        config = mj.training.preset_for(env, **RUNS[name], evaluate_every=0)
        config = config.replace(generations=options.games // config.games)
        mj.training.train(env, config, options.out / name, resume="auto", progress=False)
        entry = f"pv-mcts={options.out / name}"
        scores.append(play(entry, env, BOARDS, simulations=SIMULATIONS)[0])
        lead = mean_and_margin(scores[-1] - scores[0]) if scores[1:] else ""
        return [name, mean_and_margin(scores[-1]), lead]

    title = f"{options.games:,} games of training, on {hardware()}"
    table(title, ["run", "mean", "lead"], map(row, options.runs))


if __name__ == "__main__":
    main()
