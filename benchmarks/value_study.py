"""PV-MCTS under each value target, or each value loss: the thesis's two studies at CPU scale."""

import argparse
from pathlib import Path

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from envs import SameGame
from mcts_jax.training import preset, train

STUDIES = {
    "targets": {"best-q": {}, "return": {"value_target": "return"}},
    "losses": {
        "best-q": {},
        "prefers-under": {"w_under": 0.5, "w_over": 2.0},
        "prefers-over": {"w_under": 2.0, "w_over": 0.5},
    },
}
SYMMETRIC = {"w_under": 1.0, "w_over": 1.0, "evaluate_every": 0}
BOARDS = 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/value-study"), help="runs resume here"
    )
    parser.add_argument("--generations", type=int, default=8)
    options = parser.parse_args()
    env = SameGame(7, 7, observation="moves")
    states = mj.initial_states(env, jax.random.key(20_000), BOARDS)

    scores = {}
    for name, changes in STUDIES[options.study].items():
        config = preset("pv-cpu", generations=options.generations, **SYMMETRIC | changes)
        folder = options.out / name
        model = train(env, config, folder, resume=folder.exists())
        games = mj.play_games(
            env, states, jax.random.key(0), model.algorithm(), num_simulations=config.simulations
        )
        scores[name] = np.asarray(games.best.score)
    rows = (
        [name, mean_and_margin(x), mean_and_margin(x - scores["best-q"])]
        for name, x in scores.items()
    )
    table(f"One run each, on {BOARDS:,} fresh boards", ["run", "mean", "lead over best-q"], rows)


if __name__ == "__main__":
    main()
