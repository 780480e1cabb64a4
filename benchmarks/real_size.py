"""What `train.py --game GAME --minutes 20` reaches on tours, routes and packing of a real size."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.default_training import KEY, SIMULATIONS, trained
from benchmarks.problems import PROBLEMS


def savings(state: Any) -> float:
    """Minus the length of Clarke and Wright's routes, joined in the order of what they save."""
    places, demands = np.asarray(state.game.coordinates, float), np.asarray(state.game.demands)
    distance = np.linalg.norm(places[:, None] - places[None], axis=-1)
    saved = distance[0][:, None] + distance[0][None] - distance
    route_of = {customer: [customer] for customer in range(1, len(places))}
    pairs = [(one, other) for one in route_of for other in range(1, one)]
    length = 2 * distance[0].sum()
    for one, other in sorted(pairs, key=lambda pair: -saved[pair]):
        first, second = route_of[one], route_of[other]
        are_ends = one in (first[0], first[-1]) and other in (second[0], second[-1])
        if first is second or not are_ends or demands[first + second].sum() > state.game.capacity:
            continue
        ending = first if first[-1] == one else first[::-1]
        joined = ending + (second if second[0] == other else second[::-1])
        route_of |= dict.fromkeys(joined, joined)
        length -= saved[one, other]
    return -length


class Problem(NamedTuple):
    game: str
    sizes: tuple[int, ...]  # it is trained on the first
    reference: Callable[[Any], float] | None  # a score, which gives a figure in % above it


REAL_SIZE = {
    "tsp": Problem("TSP-v1", (50, 100), PROBLEMS["tsp"][1]),
    "routing": Problem("CVRP-v1", (50, 100), savings),
    "packing": Problem("BinPack-v2", (20,), None),
}


def row(name: str, size: int, model: mj.Model, count: int) -> list[str]:
    game, (usual, *_), reference = REAL_SIZE[name]
    env = mj.adapters.JumanjiGame(game, size=size)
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
    cells = [f"{name}, {size}", figure(solve(model=model, method="policy")), figure(searched)]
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
        game, (usual, *larger), _ = REAL_SIZE[name]
        flags = ["--game", f"jumanji:{game}", "--size", str(usual)]
        model = trained(flags, options.out / name, options.minutes)
        yield row(name, usual, model, options.instances)
        yield from (row(name, size, model, options.instances // 4) for size in larger)

    timed = ["the model, in that time", "no model, in that time", "seconds an instance"]
    header = ["problem", "policy", f"{SIMULATIONS} simulations", *timed]
    title = f"{options.minutes:g} minutes, on {hardware()}"
    table(title, header, (x for name in options.problems for x in rows(name)))


if __name__ == "__main__":
    main()
