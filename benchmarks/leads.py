"""Methods against a baseline at equal seconds, paired on fresh SameGame boards."""

import argparse

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from mcts_jax.models import catalog

KEY = jax.random.key(20_000)  # no run's boards


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "methods", nargs="+", help="each NAME or NAME=MODEL; the first is the baseline"
    )
    parser.add_argument("--boards", type=int, default=200)
    parser.add_argument("--size", default="15x15")
    budget = parser.add_mutually_exclusive_group()
    budget.add_argument("--seconds", type=float)
    budget.add_argument("--simulations", type=int)
    options = parser.parse_args()
    env = catalog.build(catalog.describe("samegame", options.size))
    states, scores = mj.initial_states(env, KEY, options.boards), []

    def row(entry: str) -> list[str]:
        method, _, model = entry.partition("=")
        budget = {"seconds": options.seconds, "simulations": options.simulations}
        result = mj.solve(env, states, method=method, model=model or None, progress=False, **budget)
        scores.append(result.solution.score)
        lead = mean_and_margin(scores[-1] - scores[0]) if scores[1:] else ""
        each = f"{np.mean(result.simulations):,.0f}", f"{result.seconds / options.boards:.2f}"
        return [entry, mean_and_margin(scores[-1]), lead, *each]

    header = ["method", "mean", "lead", "simulations a board", "seconds a board"]
    table(
        f"{options.boards} boards of {options.size} on {hardware()}",
        header,
        map(row, options.methods),
    )


if __name__ == "__main__":
    main()
