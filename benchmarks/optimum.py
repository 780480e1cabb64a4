"""How far below the exact optimum each search ends, with no network."""

import argparse

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.problems import PROBLEMS

METHODS = ("default", "beam", "rollout-beam", "nrpa", "annealing", "mcts")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--instances", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=30_000)
    options = parser.parse_args()

    def row(problem: str) -> list[str]:
        make_game, exact = PROBLEMS[problem]
        env, count = make_game(), options.instances
        states = jax.device_get(mj.initial_states(env, jax.random.key(options.seed), count))
        optimum = np.array([exact(jax.tree.map(lambda x, n=n: x[n], states)) for n in range(count)])

        def gap(method: str) -> str:
            named = None if method == "default" else method
            result = mj.solve(env, states, method=named, seconds=options.seconds, progress=False)
            below = np.maximum(optimum - result.solution.score, 0)  # 32 bits may round past it
            return mean_and_margin(100 * below / np.abs(optimum), digits=2)

        return [problem, *map(gap, options.methods)]

    title = f"% below the optimum at {options.seconds:g} s, on {hardware()}"
    table(title, ["problem", *options.methods], map(row, options.problems))


if __name__ == "__main__":
    main()
