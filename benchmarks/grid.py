"""The default against our other methods, over SameGame's sizes, colours and penalties."""

import argparse
import itertools

import jax

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from benchmarks.leads import play


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["tabu-mcts", "policy-mcts"])
    parser.add_argument("--sides", nargs="+", type=int, default=[5, 10, 15, 32])
    parser.add_argument("--colors", nargs="+", type=int, default=[2, 3, 5, 8, 10])
    parser.add_argument("--penalties", nargs="+", default=["colors"])
    parser.add_argument("--boards", type=int, default=24)
    parser.add_argument("--seconds", type=float, default=0.5)
    options = parser.parse_args()

    def row(side: int, colors: int, penalty: str) -> list[str]:
        env = mj.envs.SameGame(side, side, colors, penalty)
        default, *others = (
            play(method, env, options.boards, seconds=options.seconds)[0]
            for method in ("default", *options.methods)
        )
        jax.clear_caches()  # no program is used again
        leads = [mean_and_margin(default - other) for other in others]
        return [f"{side}×{side}", str(colors), penalty, f"{default.mean():z,.0f}", *leads]

    header = ["size", "colours", "penalty", "default", *(f"lead over {x}" for x in options.methods)]
    cells = itertools.product(options.sides, options.colors, options.penalties)
    title = f"{options.boards} boards at {options.seconds:g} s, on {hardware()}"
    table(title, header, itertools.starmap(row, cells))


if __name__ == "__main__":
    main()
