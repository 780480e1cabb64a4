"""What `train.py --game GAME --minutes 20` reaches on tours, routes and packing of a real size."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import mcts_jax as mj
from benchmarks import observed_problems as own
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.default_training import KEY, SIMULATIONS, trained
from benchmarks.problems import PROBLEMS


class Problem(NamedTuple):
    game: str  # as `--game` takes it
    make: Callable[..., mj.Environment]
    sizes: list[dict[str, int]]  # arguments of the game; it is trained on the first
    reference: Callable[[Any], float] | None  # a score, which gives a figure in % above it


def _of_jumanji(name: str, sizes: list[int], reference: Any = None) -> Problem:
    make = functools.partial(mj.adapters.JumanjiGame, name)
    return Problem(f"jumanji:{name}", make, [{"size": x} for x in sizes], reference)


_VANS = [{"customers": 50, "capacity": 40}, {"customers": 100, "capacity": 50}]
REAL_SIZE = {
    "tsp": _of_jumanji("TSP-v1", [50, 100], PROBLEMS["tsp"][1]),
    "routing": Problem(f"{own.__name__}:Routing", own.Routing, _VANS, own.savings),
    "packing": _of_jumanji("BinPack-v2", [20]),
}


def row(name: str, size: dict[str, int], model: mj.Model, count: int) -> list[str]:
    _, make, (usual, *_), reference = REAL_SIZE[name]
    env = make(**size)
    states = jax.device_get(mj.initial_states(env, KEY, count))
    each = [jax.tree.map(lambda x, n=n: x[n], states) for n in range(count)]
    references = np.array(list(map(reference, each))) if reference else None

    def figure(result: mj.SolveResult) -> str:
        if references is None:
            return mean_and_margin(result.solution.score, digits=3)
        return mean_and_margin(100 * (result.solution.score / references - 1), digits=2) + "%"

    def solve(**search: Any) -> mj.SolveResult:
        return mj.solve(env, states, progress=False, **search)

    searched = solve(model=model, simulations=SIMULATIONS)
    seconds = searched.seconds / count
    cells = [
        f"{name}, {next(iter(size.values()))}",
        figure(solve(model=model, method="policy")),
        figure(searched),
    ]
    timed = [
        figure(solve(model=x, seconds=seconds)) if size == usual else "" for x in (model, None)
    ]
    return [*cells, *timed, f"{seconds:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=REAL_SIZE, default=REAL_SIZE)
    parser.add_argument("--minutes", type=float, default=20.0)
    parser.add_argument("--instances", type=int, default=100, help="a quarter at a larger size")
    parser.add_argument("--out", type=Path, default=Path("runs/real"), help="runs resume here")
    options = parser.parse_args()

    def rows(name: str) -> Any:
        game, _, (usual, *larger), _ = REAL_SIZE[name]
        flags = ["--game", game, *(f"--game-option={x}={y}" for x, y in usual.items())]
        model = trained(flags, options.out / name, options.minutes)
        yield row(name, usual, model, options.instances)
        yield from (row(name, size, model, options.instances // 4) for size in larger)

    timed = ["the model, in that time", "no model, in that time", "seconds an instance"]
    header = ["problem", "policy", f"{SIMULATIONS} simulations", *timed]
    title = f"{options.minutes:g} minutes, on {hardware()}"
    table(title, header, (x for name in options.problems for x in rows(name)))


if __name__ == "__main__":
    main()
