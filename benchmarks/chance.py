"""Closed-loop against open-loop search on pgx's 2048, at equal simulations."""

import argparse
import time

import jax

import mcts_jax as mj
from benchmarks.common import hardware, mean_and_margin, table
from mcts_jax.adapters import PgxGame

KEY = jax.random.key(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=200)
    parser.add_argument("--simulations", type=int, default=32)
    parser.add_argument("--rollout-steps", type=int, default=4)
    options = parser.parse_args()
    env, scores = PgxGame("2048"), []
    states = mj.initial_states(env, KEY, options.games)
    plain = mj.algorithms.uct(evaluator=mj.Rollouts(max_steps=options.rollout_steps))
    searches = {
        "open loop": plain.replace(chance=mj.OpenLoop()),
        "closed loop": plain,
        "closed loop, tree kept": plain.replace(keep_tree=True),
    }

    def row(name: str) -> list[str]:
        began = time.perf_counter()
        games = mj.play_games(env, states, KEY, searches[name], num_simulations=options.simulations)
        scores.append(jax.device_get(games.played.score))
        lead = mean_and_margin(scores[-1] - scores[0]) if scores[1:] else ""
        return [name, mean_and_margin(scores[-1]), lead, f"{time.perf_counter() - began:.0f}"]

    title = f"{options.games} games, {options.simulations} simulations a move, on {hardware()}"
    table(title, ["search", "mean", "lead", "seconds, with compilation"], map(row, searches))


if __name__ == "__main__":
    main()
