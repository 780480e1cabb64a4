"""The default solver on standard instances, with each solution replayed in plain Python.

FOLDER has a module for each problem. Its `load(name)` gives the game, its states and, for each
state, an instance whose "best" is the best known result. Its `replay(instance, actions)` gives the
result of a solution, or None if that is illegal, infeasible or unfinished.
"""

import argparse
import importlib
import statistics
import sys
from pathlib import Path

import jax

import mcts_jax as mj
from benchmarks.common import hardware, table

INSTANCES = (
    "tsp:berlin52",
    "tsp:kroA100",
    "tsp:pcb442",
    "jobshop:ft10",
    "tsptw:rc_204.1",
    "morpion:5D",
)


def row(entry: str, keys: int, seconds: float) -> list[str]:
    module, _, name = entry.partition(":")
    problem = importlib.import_module(module)
    env, states, instances = problem.load(name)
    bests = [instance["best"] for instance in instances]

    def results_of(**options: object) -> list[float | None]:
        actions, lengths, _ = mj.solve(env, states, progress=False, **options).solution
        games = zip(instances, actions.tolist(), lengths, strict=True)
        return [problem.replay(instance, moves[:length]) for instance, moves, length in games]

    def figure(results: list[float | None]) -> float:
        """The one result, or how many of several instances were solved."""
        if len(results) > 1:
            return sum(result is not None for result in results)
        return float("inf") if results[0] is None else results[0]

    greedy = figure(results_of(method="greedy", simulations=1))
    runs = [results_of(seconds=seconds, key=jax.random.key(key)) for key in range(keys)]
    figures = sorted(map(figure, runs))
    median = statistics.median(figures)
    if len(bests) > 1:
        optimal = statistics.median(sum(map(lambda x, y: x == y, run, bests)) for run in runs)
        best, note = f"{len(bests)} solved", f"{optimal:g} optimally"
    else:
        best, note = f"{bests[0]:,g}", f"{abs(median / bests[0] - 1):.1%} off"
    spread = f"{figures[0]:,g} to {figures[-1]:,g}"
    return [entry, best, f"{greedy:,g}", f"{median:,g}", note, spread]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("instances", nargs="*", default=INSTANCES, help="each MODULE:NAME")
    parser.add_argument("--keys", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=10)
    options = parser.parse_args()
    sys.path.insert(0, str(options.folder))
    title = f"{options.keys} keys at {options.seconds:g} s an instance, on {hardware()}"
    header = ["instance", "best known", "greedy play", "median", "", "range"]
    table(title, header, (row(x, options.keys, options.seconds) for x in options.instances))


if __name__ == "__main__":
    main()
