"""Lan et al.'s two experiments on NoGo: MPV-MCTS in play, and in training, at equal cost."""

import argparse
from pathlib import Path
from typing import Any

import mcts_jax as mj
from benchmarks.common import win_rate
from benchmarks.two_networks import KEY, at_equal_cost

MATCH_GAMES = 400
BUDGET = 16  # of a move, in evaluations by the large network
COST_RATIO = 7  # of the large network to the small one, in operations
LARGE: dict[str, Any] = {"channels": 32, "blocks": 4}
SMALL: dict[str, Any] = {"small_channels": 12, "small_blocks": 2}
# Each network gets half of the cost.
MPV: dict[str, Any] = {"simulations": COST_RATIO * BUDGET // 2, "large_share": 1 / COST_RATIO}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=7)
    parser.add_argument("--generations", type=int, default=12)
    parser.add_argument("--out", type=Path, default=Path("runs/nogo"), help="runs resume here")
    options = parser.parse_args()
    env = mj.envs.NoGo(options.size)

    def trained(method: str, **changes: Any) -> mj.Model:
        changes |= LARGE | {"generations": options.generations, "evaluate_every": 0}
        config = mj.training.preset_for(env, method, **changes)
        return mj.training.train(env, config, options.out / method, resume="auto", progress=False)

    by_mpv = trained("mpv-mcts", **MPV, **SMALL)
    at_equal_cost(by_mpv, None, MATCH_GAMES, BUDGET)

    by_pv = trained("alphazero", simulations=BUDGET)
    search = by_pv.algorithm()
    sides = (
        mj.Player(search.replace(evaluator=mj.ValueNetwork(network=x)), 2 * BUDGET)
        for x in (by_mpv, by_pv)
    )
    match = mj.play_match(env, KEY, *sides, games=MATCH_GAMES, opening_moves=2)
    print(f"\nThe large network that MPV-MCTS trained, against PV-MCTS's: {win_rate(match)}")


if __name__ == "__main__":
    main()
