"""What `train.py --game GAME --minutes 10` reaches, with no other flag."""

import argparse
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mcts_jax as mj
from benchmarks import observed_problems as own
from benchmarks.common import hardware, mean_and_margin, table, win_rate
from benchmarks.problems import PROBLEMS

KEY = jax.random.key(30_000)  # no run's instances
ONE_PLAYER: dict[str, tuple[str, Callable[[], Any], Callable[[Any], float]]] = {
    "tsp": ("jumanji:TSP-v1", *PROBLEMS["tsp"]),
    "knapsack": ("jumanji:Knapsack-v1", *PROBLEMS["knapsack"]),
    "courier": (f"{own.__name__}:Courier", own.Courier, own.best_route),
    "knights": (f"{own.__name__}:Knights", own.Knights, own.best_knights),
}
METHODS = ("policy-mcts", "pv-mcts", "gumbel")
SIMULATIONS = 16


def trained(choice: list[str], folder: Path, minutes: float) -> mj.Model:
    flags = [*choice, "--minutes", str(minutes), "--out", str(folder), "--start-or-resume"]
    subprocess.run([sys.executable, "train.py", *flags], check=True, stdout=sys.stderr)
    return mj.load_model(folder)


def gaps(name: str, model: mj.Model, count: int) -> list[str]:
    """The % below the optimum, by the model's searches and then by plain MCTS."""
    _, make_game, exact = ONE_PLAYER[name]
    env = make_game()
    states = jax.device_get(mj.initial_states(env, KEY, count))
    optimum = np.array([exact(jax.tree.map(lambda x, n=n: x[n], states)) for n in range(count)])

    def gap(**search: Any) -> tuple[str, float]:
        result = mj.solve(env, states, progress=False, **search)
        below = np.maximum(optimum - result.solution.score, 0)  # 32 bits may round past it
        return mean_and_margin(100 * below / np.abs(optimum), digits=2), result.seconds / count

    cells, seconds = zip(
        *(gap(method=x, model=model, simulations=SIMULATIONS) for x in METHODS), strict=True
    )
    plain, _ = gap(method="mcts", simulations=SIMULATIONS)
    untrained, _ = gap(seconds=seconds[0])
    return [name, *cells, plain, f"{untrained} in {seconds[0]:.2f} s"]


def solved_puzzles(model: mj.Model) -> str:
    env = own.EightPuzzle()
    states = mj.initial_states(env, KEY, 1000)
    found, plain = (
        mj.solve(env, states, model=x, simulations=SIMULATIONS, progress=False)
        for x in (model, None)
    )
    return (
        f"{found.solved.mean():.1%} solved by the model, and {plain.solved.mean():.1%} without it"
    )


def against_uct(model: mj.Model) -> str:
    sides = mj.Player(model.algorithm("pv-mcts"), 32), mj.Player(mj.algorithms.uct(), 400)
    env = mj.adapters.PgxGame("connect_four")
    return win_rate(mj.play_match(env, KEY, *sides, games=200, opening_moves=2))


def main() -> None:
    names = [*ONE_PLAYER, "8-puzzle", "connect-four"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=names, default=names)
    parser.add_argument("--minutes", type=float, default=10.0)
    parser.add_argument("--instances", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("runs/default"), help="runs resume here")
    options = parser.parse_args()

    def row(name: str) -> list[str]:
        model = trained(["--game", ONE_PLAYER[name][0]], options.out / name, options.minutes)
        return gaps(name, model, options.instances)

    title = f"% below the optimum at {SIMULATIONS} simulations a move, on {hardware()}"
    header = ["problem", *METHODS, "mcts", f"no model, in the time of {METHODS[0]}"]
    table(title, header, (row(name) for name in options.games if name in ONE_PLAYER))
    if "8-puzzle" in options.games:
        game = ["--game", f"{own.__name__}:EightPuzzle"]
        model = trained(game, options.out / "8-puzzle", options.minutes)
        print(f"\n8-puzzles: {solved_puzzles(model)}")
    if "connect-four" in options.games:
        model = trained(
            ["--game", "pgx:connect_four"], options.out / "connect-four", options.minutes
        )
        print(f"\nConnect Four, 32 simulations against UCT with 400: {against_uct(model)}")


if __name__ == "__main__":
    main()
