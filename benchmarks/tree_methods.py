"""What `train.py --method M --minutes 10` reaches with no other flag, by the model's own search."""

import argparse
from pathlib import Path

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.default_training import KEY, trained
from benchmarks.leads import play
from benchmarks.problems import PROBLEMS

METHODS = ("gumbel", "pv-mcts", "policy-mcts")
GAMES = {"samegame": ["--size", "15x15"], "tsp": ["--game", "jumanji:TSP-v1"]}


def on_samegame(run: Path) -> str:
    """The mean of 400 boards, at 50 simulations a move."""
    return mean_and_margin(play(f"default={run}", mj.envs.SameGame(), 400, simulations=50)[0])


def on_tours(run: Path) -> str:
    """The % above the optimum of 200 tours, at 16 simulations a move."""
    make_game, exact = PROBLEMS["tsp"]
    states = jax.device_get(mj.initial_states(env := make_game(), KEY, 200))
    optimum = np.array([exact(jax.tree.map(lambda x, n=n: x[n], states)) for n in range(200)])
    found = mj.solve(env, states, model=run, simulations=16, progress=False).solution.score
    return mean_and_margin(100 * np.maximum(found / optimum - 1, 0), digits=2) + "%"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=GAMES, default=GAMES)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--minutes", type=float, default=10.0)
    parser.add_argument("--out", type=Path, default=Path("runs/trees"), help="runs resume here")
    options = parser.parse_args()

    def cell(game: str, method: str) -> str:
        run = options.out / f"{game}-{method}"
        trained([*GAMES[game], "--method", method], run, options.minutes)
        return on_samegame(run) if game == "samegame" else on_tours(run)

    rows = ([x, *(cell(game, x) for game in options.games)] for x in options.methods)
    table(f"{options.minutes:g} minutes, on {hardware()}", ["`--method`", *options.games], rows)


if __name__ == "__main__":
    main()
