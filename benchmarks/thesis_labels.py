"""Which labels teach Policy-MCTS more: the moves of the best game found, or those of best value."""

import argparse
from pathlib import Path

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from mcts_jax.envs import SameGame
from mcts_jax.training import preset, train

BOARDS, SIMULATIONS = 1000, 50


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/labels"), help="runs resume here")
    parser.add_argument("--games", type=int, default=8192)
    options = parser.parse_args()
    env, games = SameGame(7, 7), {}
    states = mj.initial_states(env, jax.random.key(20_000), BOARDS)

    def row(commit: str) -> list[str]:
        config = preset("policy-cpu", commit=commit, games=options.games)
        model = train(env, config, options.out / commit, resume="auto", progress=False)
        result = mj.solve(env, states, model=model, simulations=SIMULATIONS, progress=False)
        games[commit] = np.asarray(result.solution.score)
        lead = "" if commit == "value" else mean_and_margin(games[commit] - games["value"])
        return [commit, mean_and_margin(games[commit]), lead]

    title = f"Policy-MCTS on {BOARDS:,} fresh boards, with {SIMULATIONS} simulations a move"
    table(title, ["`--commit`", "mean", "lead"], map(row, ("value", "solution")))


if __name__ == "__main__":
    main()
