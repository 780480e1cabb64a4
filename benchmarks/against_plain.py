"""Trained models against plain MCTS and an untrained network, paired on fresh boards."""

import argparse
import dataclasses

import jax
import numpy as np

import mcts_jax as mj
from benchmarks.common import mean_and_margin, table
from mcts_jax import catalog
from mcts_jax.models.agent import agent_maker
from mcts_jax.models.interface import Interface

KEY = jax.random.key(20_000)  # no run's boards


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", help="runs or model files, all of one game")
    parser.add_argument("--boards", type=int, default=500)
    parser.add_argument("--simulations", type=int, default=50)
    parser.add_argument("--untrained", action="store_true", help="also the same search, untrained")
    options = parser.parse_args()
    models = {name: mj.load_model(name) for name in options.models}
    env = catalog.build(next(iter(models.values())).game)
    states = mj.initial_states(env, KEY, options.boards)

    def scores(algorithm: mj.Algorithm) -> np.ndarray:
        return np.asarray(
            mj.play_games(
                env, states, KEY, algorithm, num_simulations=options.simulations
            ).best.score
        )

    # The baseline gets the best of three constants on these very boards.
    plain = max((scores(mj.algorithms.mcts(c=c)) for c in (2.0, 8.0, 30.0)), key=np.mean)

    def row(name: str) -> list[str]:
        model = models[name]
        ours = scores(model.algorithm())
        cells = [
            name,
            model.config.method,
            f"{ours.mean():.1f}",
            mean_and_margin(ours - plain, 0.99, 1),
        ]
        if options.untrained:
            agent = agent_maker(model.config, Interface.of_game(env, has_auxiliary=False))(KEY)
            networks = {"network": agent.network, "small_network": agent.small}
            untrained = scores(dataclasses.replace(model, **networks).algorithm())
            cells.append(mean_and_margin(ours - untrained, 0.99, 1))
        return cells

    header = [
        "model",
        "method",
        "mean",
        "lead over plain MCTS (99%)",
        *["over untrained"] * options.untrained,
    ]
    title = f"{options.boards} boards, {options.simulations} simulations a move"
    title += f"; plain MCTS scores {plain.mean():.1f}"
    table(title, header, map(row, models))


if __name__ == "__main__":
    main()
